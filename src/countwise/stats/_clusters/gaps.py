"""Join neighbouring clusters into a tree, and cut each link across which the density of cells has a gap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.special import log_ndtr

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.numerics.pvalues import log_f_tail

N_FOLDS = 5
#: A gap is thinner than this share of both its flanks. Projecting a bent continuum makes shallower dips.
GAP_RATIO = 0.8
#: The edges of the stored histograms, on a scale where the two sides' medians are 0 and 1.
BIN_EDGES = np.linspace(-1.0, 2.0, 49)

#: The windows in which a gap is looked for: any two or more adjacent eighths, from 1/8 to 7/8.
_STARTS, _STOPS = (np.array(np.triu_indices(7, 2)) + 1) / 8
#: A flank reaches at most this far to either side of its median.
_FLANK_REACH = 0.25
#: The tube is as wide as this share of the wider side's cells.
_TUBE_SHARE = 0.9
#: A side takes the clusters within this share of the link's length.
_SIDE_REACH = 2 / 3
#: It also takes the nearest ones until it has this many cells, or this share of all if that is fewer.
_SIDE_CELLS, _SIDE_SHARE = 100, 0.05
#: A cluster is the slope of a neighbour that is this many times as dense.
_SLOPE = 2.0
#: Each link is tested between its two clusters, and between the sides grown around them.
_TESTS_PER_LINK = 2
#: In the embedding's scale, a variance that keeps identical cells from dividing by zero.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Gap:
    """The best window between two sides. Its fields are NaN where there was none to try."""

    log_pvalue: float
    #: The held-out cells of the first side, of the second and of the rest of the tube, in the bins of `BIN_EDGES`.
    histogram: Ints
    start: float = np.nan
    stop: float = np.nan
    #: The window's density over that of its thinner flank.
    density_ratio: float = np.nan


class Cloud:
    """The labelled cells in the embedding, sorted by fold, and the shapes of their clusters."""

    def __init__(self, embedding: Array, codes: Ints, folds: Ints) -> None:
        rows = np.flatnonzero(codes >= 0)
        rows = rows[np.argsort(folds[rows], kind="stable")]
        self.codes = codes[rows]
        bounds = np.searchsorted(folds[rows], np.arange(N_FOLDS + 1))
        self.folds = [slice(*bounds[fold : fold + 2]) for fold in range(N_FOLDS)]
        self.points = embedding[rows].astype(np.float64, copy=False)
        self.points -= self.points.mean(axis=0)
        self.points /= max(self.points.max(), -self.points.min()) or 1.0
        self.squared_norms = np.einsum("ij,ij->i", self.points, self.points)

        self.sizes = np.bincount(self.codes)
        members = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])
        centres = np.array([self.points[own].mean(axis=0) for own in members])
        #: Between the centres, and from a cluster's cells to its centre.
        self.squared_distances = np.empty((len(centres), len(centres)))
        self.squared_radii = np.empty(len(centres))
        squares = np.empty_like(self.squared_distances)
        for cluster, own in enumerate(members):
            deviations, lines = self.points[own] - centres[cluster], centres - centres[cluster]
            self.squared_distances[cluster] = (lines**2).sum(axis=1)
            self.squared_radii[cluster] = np.vdot(deviations, deviations) / len(own)
            squares[cluster] = np.einsum("ij,ij->i", lines @ (deviations.T @ deviations), lines)
        squares /= np.maximum(self.squared_distances, _LEAST_VARIANCE)
        pooled = (squares + squares.T) / np.add.outer(self.sizes, self.sizes)
        #: Of the row's cluster along the line to the column's. One cell's worth is pooled, for clusters of one.
        self.variances = (squares + pooled) / self.sizes[:, None] + _LEAST_VARIANCE

    def links(self) -> Ints:
        """Return the pairs of the spanning tree with most overlap, from the loosest pair to the tightest.

        Two clusters' overlap is Bhattacharyya's, of two Gaussians along the line between them, in cells.
        """
        summed = self.variances + self.variances.T
        unlike_widths = np.log(summed**2 / (4 * self.variances * self.variances.T))
        looseness = (self.squared_distances / summed + unlike_widths) / 4 - np.log(np.outer(self.sizes, self.sizes)) / 2
        tree = minimum_spanning_tree(np.triu(looseness - looseness.min() + 1, 1)).tocoo()
        return np.column_stack([tree.row, tree.col]).astype(np.int64)[np.argsort(-tree.data, kind="stable")]

    def side(self, cluster: int, opposite: int, links: Ints) -> Bools:
        """Grow a side around a cluster, among those that ``links`` join to it.

        It takes the clusters whose centres lie within this one's radius, or much nearer than the opposite one: all
        pieces of a ball, but only a short, straight stretch of a trajectory. It also climbs to the nearest peak, so
        that a thin bridge, such as a cluster of doublets, does not hide the gap between the two types that it touches.
        """
        groups = join(links, len(self.sizes))
        distances = np.where(groups == groups[cluster], self.squared_distances[cluster], np.inf)
        side = distances <= max(self.squared_radii[cluster], _SIDE_REACH**2 * self.squared_distances[cluster, opposite])
        nearest = np.argsort(distances)[: np.isfinite(distances).sum()]
        fewest = min(_SIDE_CELLS, _SIDE_SHARE * len(self.codes))
        side[nearest[: np.searchsorted(np.cumsum(self.sizes[nearest]), fewest) + 1]] = True
        path = [cluster]
        while True:
            last = path[-1]
            near = np.setdiff1d(links[(links == last).any(axis=1)], path)
            rises = (
                self.sizes[near] / self.sizes[last] * np.sqrt(self.variances[last, near] / self.variances[near, last])
            )
            if rises.max(initial=0.0) <= _SLOPE:
                side[path] = True
                return side
            path.append(near[rises.argmax()])

    def project(self, first: Bools, second: Bools) -> tuple[Floats, Floats]:
        """Place each fold by the ridge discriminant of two sets of cells in the other folds.

        Return each cell's position, with the two centres at 0 and 1, and its squared distance from their line.
        """
        positions, offsets = np.empty((2, len(self.codes)))
        moments = zip(self.folds, self._training_moments(first), self._training_moments(second), strict=True)
        for fold, (origin, first_covariance), (target, second_covariance) in moments:
            line, covariance = target - origin, first_covariance + second_covariance
            ridge = covariance.diagonal().mean() + _LEAST_VARIANCE
            direction = np.linalg.solve(covariance + ridge * np.eye(len(line)), line)
            direction /= direction @ line or 1.0
            vectors = np.array([direction, line, origin])
            position, along_line, along_origin = vectors @ self.points[fold].T - (vectors @ origin)[:, None]
            from_origin = self.squared_norms[fold] - 2 * along_origin - origin @ origin
            positions[fold] = position
            offsets[fold] = from_origin - 2 * position * along_line + position**2 * (line @ line)
        return positions, offsets

    def _training_moments(self, cells: Bools) -> list[tuple[Floats, Floats]]:
        """Return the mean and the covariance of some cells, without each fold in turn."""
        parts = (self.points[fold][cells[fold]] for fold in self.folds)
        sizes, sums, products = zip(*((len(part), part.sum(axis=0), part.T @ part) for part in parts), strict=True)
        kept = sum(sizes) - np.array(sizes)
        means = (sum(sums) - np.array(sums)) / kept[:, None]
        squares = (sum(products) - np.array(products)) / kept[:, None, None]
        return [(mean, square - np.outer(mean, mean)) for mean, square in zip(means, squares, strict=True)]

    def gap(self, link: Ints, sides: tuple[Bools, Bools], population: Bools) -> Gap:
        """Look for a gap that parts two sides, and the link's two clusters with them."""
        untested = Gap(0.0, np.zeros((3, len(BIN_EDGES) - 1), np.int64))
        if min(self.sizes[side].sum() for side in sides) < N_FOLDS:
            return untested
        first, second = (side[self.codes] for side in sides)
        positions, offsets = self.project(first, second)
        origin, target = np.median(positions[first]), np.median(positions[second])
        if target <= origin:
            return untested
        positions = (positions - origin) / (target - origin)
        # Two clusters cut from one ball can form an hourglass. The other cells around the line fill in its waist.
        width = max(np.quantile(offsets[side], _TUBE_SHARE) for side in (first, second))
        others = population[self.codes] & (offsets <= width) & ~(first | second)
        groups = [np.sort(positions[cells]) for cells in (first, second, others)]
        histogram = np.array([np.diff(np.searchsorted(group, BIN_EDGES)) for group in groups])

        # A window must have most of each side, and of each of the link's clusters, on its proper side.
        low, high = (np.median(positions[self.codes == cluster]) for cluster in link)
        low, high = max(low, np.quantile(groups[0], 0.75)), min(high, np.quantile(groups[1], 0.25))
        middles = (_STARTS + _STOPS) / 2
        tried = (low < middles) & (middles < high)
        if not tried.any():
            return Gap(0.0, histogram)
        log_pvalues, ratios = _test_windows(groups, _STARTS[tried], _STOPS[tried])
        log_pvalues = np.maximum(log_pvalues, _test_sorting(groups[0], groups[1], middles[tried]))
        best = log_pvalues.argmin()
        log_pvalue = log_pvalues[best] + np.log(tried.sum())
        return Gap(log_pvalue, histogram, _STARTS[tried][best], _STOPS[tried][best], ratios[best])


def _test_windows(groups: list[Floats], starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
    """Return each window's log p-value and its density over its thinner flank's, from sorted positions.

    Under one mode a window is at least as dense as one of its flanks, so p is the larger of two binomial tails.
    """

    def cells_between(low: Floats, high: Floats) -> Floats:
        return np.sum([np.searchsorted(group, high) - np.searchsorted(group, low) for group in groups], axis=0)

    medians = np.array([[0.0], [1.0]])
    reaches = np.minimum([starts, 1 - stops], _FLANK_REACH)
    in_window, in_flanks = cells_between(starts, stops), cells_between(medians - reaches, medians + reaches)
    widths = (stops - starts) / (2 * reaches)
    # The tail of a binomial, as that of an F variate.
    filled: Floats = np.maximum(in_flanks, 1.0)
    tails = log_f_tail(GAP_RATIO * widths * filled / (in_window + 1), 2.0 * (in_window + 1), 2.0 * filled)
    return np.where(in_flanks > 0, tails, 0.0).max(axis=0), (in_window / (widths * filled)).max(axis=0)


def _test_sorting(first: Floats, second: Floats, cuts: Floats) -> Floats:
    """Return the log p-value, for each cut, that it sorts two sides' cells no better than chance.

    Small clusters with random labels could otherwise take the credit for a gap that runs through both.
    """
    below_first, below_second = np.searchsorted(first, cuts), np.searchsorted(second, cuts)
    share = (below_first + below_second) / (len(first) + len(second))
    variance = share * (1 - share) * (1 / len(first) + 1 / len(second))
    return log_ndtr((below_second / len(second) - below_first / len(first)) / np.sqrt(variance))


def join(links: Ints, n_clusters: int) -> Ints:
    """Return the group of each cluster, among the groups that some links hold together."""
    graph = sparse.coo_matrix((np.ones(len(links)), tuple(links.T)), shape=(n_clusters, n_clusters))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def cut_links(cloud: Cloud, links: Ints, level: float) -> tuple[Bools, list[Gap]]:
    """Return which links are cut, and each one's best gap, with its p-value corrected for all links that were whole.

    The first sweep tests each link between its own clusters, and later ones between grown sides. A cut takes the cells
    beyond it out of the other tests, so the sweeps go on until one cuts nothing.
    """
    clusters = np.arange(len(cloud.sizes))
    is_cut = np.zeros(len(links), bool)
    best: dict[int, Gap] = {}
    known: dict[tuple[bytes, ...], Gap] = {}
    for sweep in count():
        whole = np.flatnonzero(~is_cut).tolist()
        for place in whole:
            link = links[place]
            groups = join(links[~is_cut], len(clusters))
            population = groups == groups[link[0]]
            rest = links[~is_cut & (np.arange(len(links)) != place)]
            ends = zip(link, link[::-1], strict=True)
            first, second = (cloud.side(end, opposite, rest) if sweep else clusters == end for end, opposite in ends)
            question = tuple(np.packbits(mask).tobytes() for mask in (first, second, population))
            if question not in known:
                known[question] = cloud.gap(link, (first, second), population)
            log_pvalue = min(known[question].log_pvalue + np.log(_TESTS_PER_LINK * np.count_nonzero(~is_cut)), 0.0)
            if place not in best or log_pvalue <= best[place].log_pvalue:
                best[place] = replace(known[question], log_pvalue=log_pvalue)
            is_cut[place] = log_pvalue <= np.log(level)
        if sweep and not is_cut[whole].any():
            break
    return is_cut, [best[place] for place in range(len(links))]
