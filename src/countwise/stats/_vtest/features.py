"""The V test of a matrix of samples x features, whole or in groups of rows."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Floats, Ints, MatrixLike, Seed
from ..._core.design.choices import VTestMethod
from ..._core.design.labels import Labels
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix, as_matrix
from . import dense
from .columns import Columns, deal_rows, describe, gather, is_binary, join_rows, survey
from .cost import gram_operations, overlap_operations
from .options import MIN_BLOCKS, RESAMPLED, Options, check_positive
from .powers import power_spread
from .resample import Route, routes
from .result import VTestResult, conclude
from .spread import Spread
from .squared import PASS_ENTRIES, sample_spread, streamed_spreads

#: The most nonzeros of a group on disk that one task may hold, to use the Gram matrix of its few samples.
TASK_ENTRIES = 1 << 24
#: Operations to read, check and standardise one value in a pass over the data.
PASS_OPERATIONS = 20

logger = logging.getLogger("countwise")


def v_test(
    X: MatrixLike,
    blocks: ArrayLike | None = None,
    *,
    power: float = 2,
    method: VTestMethod = "auto",
    n_perms: int = 1000,
    unbiased: bool = False,
    max_hours: float = 1.0,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> VTestResult:
    r"""Test whether samples are exchangeable and their features, or blocks of features, independent.

    With :math:`d_{ij} = \sum_p |x_{ip} - x_{jp}|^\text{power}` for :math:`N` samples and :math:`P` features,

    .. math:: V = \frac{1}{P \binom{N}{2}} \sum_{i<j} (d_{ij} - \bar d)^2

    is compared with its values when each block is permuted across samples on its own (Aw, Spence and Song).
    A small p-value means that the samples have structure, *or* that the blocks depend on each other.

    Parameters
    ----------
    X
        Finite values, samples x features: dense, sparse or a DataFrame. The ``"chi2"`` and ``"normal"``
        nulls at power 2 also take a Dask array or a dataset on disk.
    blocks
        A label for each feature. Features with the same label may depend on each other and are permuted
        together. By default each feature is a block.
    power
        Any exponent above 0; no root is taken. On 0/1 data every power gives the Hamming distance.
    method
        ``"permutation"`` is exact. ``"chi2"`` is the limit for many blocks, and ``"normal"`` for many blocks and
        samples; both need 4 samples. ``"bootstrap"`` draws each block with replacement. ``"auto"`` is
        ``"chi2"`` from 50 varying blocks up, and ``"permutation"`` with fewer, or when sparse or dominant
        features make the limit unsafe for this decision.
    n_perms
        The number of permutations or bootstrap samples, R.
    unbiased
        Report #{V* > V} / R, which can be 0, instead of the valid p-value (1 + #{V* >= V}) / (R + 1).
    max_hours
        Refuse a test of more operations than this many hours hold, at 1e9 a second.
    rng
        Anything that :func:`numpy.random.default_rng` takes.
    n_jobs
        Threads; ``None`` is every core the process may use.

    Returns
    -------
    VTestResult
        V, its p-value and its null distribution.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> X = np.random.default_rng(0).normal(size=(60, 200))
    >>> cw.stats.v_test(X).pvalue > 0.05
    True
    >>> X[:30] += 1
    >>> result = cw.stats.v_test(X)
    >>> result.method, result.pvalue < 1e-10
    ('chi2', True)
    """
    options = Options.of(method, n_perms, unbiased, max_hours, rng)
    matrix = as_matrix(X, "v_test", domain="real", n_jobs=n_jobs)
    options.check_samples(matrix.shape[0])
    codes = None if blocks is None else block_codes(blocks, matrix.shape[1])
    (result,) = v_test_groups(matrix, np.zeros(matrix.shape[0], np.int64), 1, codes, power, options)
    if result.n_blocks < 2:
        logger.warning("The distances vary in fewer than two blocks of features, so nothing can be tested: p = 1.")
    return result


def block_codes(blocks: Any, n_features: int) -> Ints:
    if isinstance(blocks, list | tuple) and any(np.ndim(label) for label in blocks[:1]):
        raise ValueError("blocks must hold one label for each feature, not a list of the features of each block.")
    labels = Labels.of(blocks, "blocks")
    if len(labels.codes) != n_features:
        raise ValueError(
            f"blocks must hold one label for each of the {n_features:,} features (columns), but has length "
            f"{len(labels.codes):,}."
        )
    if labels.n_missing:
        raise ValueError(f"blocks has {labels.n_missing:,} missing labels. Label those features, or drop them.")
    return labels.codes


def v_test_groups(
    matrix: Matrix, codes: Ints, n_groups: int, blocks: Ints | None, power: float, options: Options
) -> list[VTestResult]:
    """Test each group of rows; a code of -1 is left out. A group that is too small has no blocks and p = 1."""
    power = check_positive("power", power)
    if options.method in RESAMPLED:
        matrix.require_memory(f"The V test with method={options.method!r}, unlike method='chi2',")
    if power != 2:
        matrix.require_memory(f"The V test with power={power:g}, unlike power=2,")
    array = dense.small_array(matrix, codes) if power == 2 and n_groups == 1 else None
    summary = survey(matrix, codes, n_groups) if array is None else dense.survey_array(array)
    described = describe(summary, codes, np.arange(matrix.shape[1]) if blocks is None else blocks, matrix.origin.place)
    live = {group: columns for group, columns in enumerate(described) if columns.n > 2 and columns.n_blocks}
    work = _Work(matrix, codes, live, power, options, array)
    work.plan([g for g, c in live.items() if c.n_blocks > 1 and options.surely_resamples(c.n, c.n_blocks)])
    found = work.measure()
    spreads = [found.get(group, Spread.flat(columns.n)) for group, columns in enumerate(described)]
    spreads = [Spread.flat(s.n, s.total) if s.n < options.min_samples else s for s in spreads]
    if any(spread.decorrelated for spread in spreads):
        logger.warning(
            "The features are exactly uncorrelated, as principal components are over the samples they were computed "
            "from. The V test then misses even plain clusters. Test the features themselves, or within clusters."
        )
    methods = [options.resolve(spread) for spread in spreads]
    resampled = [g for g in live if methods[g] in RESAMPLED and spreads[g].n_blocks > 1]
    work.plan([group for group in resampled if group not in work.routes])
    resamples = {
        group: work.routes[group].run(
            options.stream(group), options.n_perms, replace=methods[group] == "bootstrap", n_jobs=matrix.n_jobs
        )
        for group in resampled
    }
    return [
        conclude(
            spreads[group],
            methods[group],
            resamples.get(group),
            unbiased=options.unbiased,
            log_scale=power * math.log(columns.scale or 1.0),
            n_features=matrix.shape[1],
        )
        for group, columns in enumerate(described)
    ]


@dataclass
class _Work:
    """Decides how each group is read, and prices the work before it is done."""

    matrix: Matrix
    codes: Ints
    groups: dict[int, Columns]
    power: float
    options: Options
    array: Floats | None
    samples: dict[int, sparse.csr_matrix] = field(default_factory=dict)
    routes: dict[int, Route] = field(default_factory=dict)

    def plan(self, groups: list[int]) -> None:
        """Choose how to resample ``groups``."""
        if not groups:
            return
        cheaper = "method='chi2'" if self.power == 2 else "method='chi2' with power=2"
        cure = f"Use {cheaper}, which needs no resampling; or use a lower n_perms, or fewer samples or features."
        if self.options.method == "auto":
            why = f"there are under {MIN_BLOCKS} blocks, or a few sparse or large features dominate"
            self.matrix.require_memory(
                f"method='auto' chose permutations, because {why}. method='chi2' would run, but is approximate "
                "here. A permutation V test"
            )
            cure = f"method='auto' chose permutations, because {why}. {cure}"
        self._load(groups, cure)
        count = self.options.n_perms
        for group in groups:
            known = routes(self.samples[group], self.groups[group].blocks, self.power, count)
            self.routes[group] = min(known.values(), key=attrgetter("operations"))
        self.options.afford(count * sum(route.operations for route in self.routes.values()), cure)

    def measure(self) -> dict[int, Spread]:
        """Return the spread of every group."""
        matrix = self.matrix
        groups = self.groups
        cure = "Use fewer features (mask_var), their principal components, or fewer samples."
        if self.power != 2:
            cure = f"Use power=2 with method='chi2', which never compares all pairs of samples. {cure}"
        if self.array is not None and groups and not self.samples and dense.suits(groups[0]):
            self.options.afford(self._operations(0, streamed=False, powered=False), cure)
            return {0: dense.array_spread(self.array, groups[0])}
        wide = [group for group, columns in groups.items() if columns.n < len(columns.positions)]
        if matrix.in_memory:
            self._load(wide if self.power == 2 else list(groups), cure)
            in_tasks = {}
        else:
            cure = f"{cure} With more features than samples, data in memory (adata.to_memory()) is also quicker."
            in_tasks = {group: groups[group] for group in wide if groups[group].counts.sum() <= TASK_ENTRIES}
        streamed = {g: columns for g, columns in groups.items() if g not in self.samples and g not in in_tasks}
        powered = {g for g, sample in self.samples.items() if self.power != 2 and not is_binary(sample)}
        operations = sum(self._operations(g, streamed=g in streamed, powered=g in powered) for g in groups)
        self.options.afford(operations, cure)

        spreads = streamed_spreads(matrix, self.codes, streamed)
        if in_tasks:
            split = partial(deal_rows, list(in_tasks))
            found = matrix.shuffle(split, _spread_of_pieces, list(in_tasks.values()), self.codes)
            spreads.update(zip(in_tasks, found, strict=True))
        for group, sample in self.samples.items():
            if group in powered:
                spreads[group] = power_spread(sample, groups[group].blocks, self.power, matrix.n_jobs)
            else:
                spreads[group] = sample_spread(sample, groups[group].blocks, matrix.n_jobs)
        return spreads

    def _load(self, groups: list[int], cure: str) -> None:
        missing = {group: self.groups[group] for group in groups if group not in self.samples}
        self.samples.update(gather(self.matrix, self.codes, missing, cure))

    def _operations(self, group: int, *, streamed: bool, powered: bool) -> float:
        columns = self.groups[group]
        n = columns.n
        counts = columns.counts
        width = len(columns.counts)
        if powered:
            return 2 * overlap_operations(counts, n, self.power)
        by_features = gram_operations(np.broadcast_to(counts.sum() / n, n), width)
        if not streamed:
            return min(by_features, gram_operations(counts, n))
        passes = 1 + width**2 / PASS_ENTRIES
        return by_features + passes * PASS_OPERATIONS * counts.sum()


def _spread_of_pieces(columns: Columns, pieces: list[Block]) -> Spread:
    return sample_spread(join_rows(columns, pieces), columns.blocks, 1)
