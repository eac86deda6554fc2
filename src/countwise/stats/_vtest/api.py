"""The V test of a matrix of samples x features, whole or in groups of rows (Aw, Spence and Song)."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_choice, listing
from ..._core.design.choices import VTestMethod
from ..._core.design.labels import Labels, LabelsLike, row_labels
from ..._core.design.results import spread as fill_in
from ..._core.docstrings import documented
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.numerics.pvalues import Correction, adjust
from .columns import Columns, deal_rows, describe, gather, is_binary, join_rows, survey, survey_array
from .cost import gram_operations, overlap_operations
from .null import MIN_BLOCKS, RESAMPLED, Options, Spread, VTestResult, check_positive, conclude
from .powers import power_spread
from .resample import Route, routes
from .squared import PASS_ENTRIES, array_spread, sample_spread, small_array, streamed_spreads, suits_array

#: The most nonzeros of a group on disk that one task may hold, to use the Gram matrix of its few samples.
TASK_ENTRIES = 1 << 24
#: Operations to read, check and standardise one value in a pass over the data.
PASS_OPERATIONS = 20


logger = logging.getLogger("countwise")


@dataclass(frozen=True, eq=False)
class VTestWithinResult:
    """The result of :func:`v_test_within`. :func:`countwise.tl.exchangeability_test` describes the columns."""

    #: A row for each group.
    results: pd.DataFrame
    #: For each group, a histogram of V under the null.
    null_probabilities: Floats
    #: The edges of its bins.
    null_edges: Floats


@documented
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
    codes = _block_codes(blocks, matrix.shape[1])
    (result,) = _test_groups(matrix, np.zeros(matrix.shape[0], np.int64), 1, codes, power, options)
    if result.n_blocks < 2:
        logger.warning("The distances vary in fewer than two blocks of features, so nothing can be tested: p = 1.")
    return result


def v_test_within(
    X: MatrixLike,
    within: LabelsLike | None,
    blocks: ArrayLike | None = None,
    *,
    power: float = 2,
    method: VTestMethod = "auto",
    n_perms: int = 1000,
    unbiased: bool = False,
    correction: Correction = "bh",
    max_hours: float = 1.0,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> VTestWithinResult:
    """Test each group of samples for structure with :func:`v_test`, and correct across the groups.

    :func:`countwise.tl.exchangeability_test` describes the method and the other arguments.

    Parameters
    ----------
    X
        Finite values, samples x features, as :func:`v_test` takes them.
    within
        A label for each row; rows with none are left out. ``None`` makes the one group ``"all"``.
    blocks
        A label for each feature. Features with the same label are permuted together.

    Examples
    --------
    >>> import countwise as cw
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(120, 200))
    >>> X[:30] += 1
    >>> results = cw.stats.v_test_within(X, ["mixed"] * 60 + ["pure"] * 60).results
    >>> (results["pvalue_adj"] < 0.001).to_dict()
    {'mixed': True, 'pure': False}
    """
    options = Options.of(method, n_perms, unbiased, max_hours, rng)
    check_choice("correction", correction, Correction)
    matrix = as_matrix(X, "v_test_within", domain="real", n_jobs=n_jobs)
    n_samples, n_features = matrix.shape
    options.check_samples(n_samples)
    groups = Labels(np.zeros(n_samples, np.int64), ["all"], "") if within is None else row_labels(within, "within", X)
    if not groups.names:
        raise ValueError("within gives no groups: every label is missing.")
    codes = _block_codes(blocks, n_features)
    results = _test_groups(matrix, groups.codes, len(groups.names), codes, power, options)
    probabilities, edges = map(np.array, zip(*(result.null_histogram() for result in results), strict=True))
    return VTestWithinResult(_table(results, groups.names, correction), probabilities, edges)


def _table(results: list[VTestResult], names: list[str], correction: Correction) -> pd.DataFrame:
    fields = (
        "statistic",
        "pvalue",
        "neg_log10_pvalue",
        "method",
        "z_score",
        "null_mean",
        "null_sd",
        "n_samples",
        "n_blocks",
    )
    table = pd.DataFrame({name: [getattr(result, name) for result in results] for name in fields}, index=names)
    tested = table["n_blocks"].to_numpy() > 1
    if not tested.all():
        logger.warning(
            "Not tested (p = 1), for too few samples or under two blocks of features that vary: %s.",
            listing(table.index[~tested]),
        )
    adjusted = fill_in(adjust(table["pvalue"].to_numpy()[tested], correction), tested, 1.0)
    table.insert(2, "pvalue_adj", adjusted)
    return table.astype({"method": "category"})


def _block_codes(blocks: Any, n_features: int) -> Ints:
    if blocks is None:
        return np.arange(n_features)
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


def _test_groups(
    matrix: Matrix, codes: Ints, n_groups: int, blocks: Ints, power: float, options: Options
) -> list[VTestResult]:
    """Test each group of rows; a code of -1 is left out. A group that is too small has no blocks and p = 1."""
    power = check_positive("power", power)
    if options.method in RESAMPLED:
        matrix.require_memory(f"The V test with method={options.method!r}, unlike method='chi2',")
    if power != 2:
        matrix.require_memory(f"The V test with power={power:g}, unlike power=2,")

    array = small_array(matrix, codes) if power == 2 and n_groups == 1 else None
    summary = survey(matrix, codes, n_groups) if array is None else survey_array(array)
    described = describe(summary, codes, blocks, matrix.origin.place)
    live = {group: columns for group, columns in enumerate(described) if columns.n > 2 and columns.n_blocks}
    groups = _Groups(matrix, codes, live, power, options, array)
    # Resampling that is certain is priced first, so that a refusal does not wait for the measuring.
    groups.plan([g for g, c in live.items() if c.n_blocks > 1 and options.surely_resamples(c.n, c.n_blocks)])
    found = groups.measure()
    spreads = [found.get(group, Spread.flat(columns.n)) for group, columns in enumerate(described)]
    spreads = [Spread.flat(s.n, s.total) if s.n < options.min_samples else s for s in spreads]
    if any(spread.decorrelated for spread in spreads):
        logger.warning(
            "The features are exactly uncorrelated, as principal components are over the samples they were computed "
            "from. The V test then misses even plain clusters. Test the features themselves, or within clusters."
        )

    methods = [options.resolve(spread) for spread in spreads]
    resampled = [g for g in live if methods[g] in RESAMPLED and spreads[g].n_blocks > 1]
    groups.plan([group for group in resampled if group not in groups.routes])
    resamples = {
        group: groups.routes[group].run(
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
class _Groups:
    """The groups that can be tested. Decides how each is read, and prices the work before it is done."""

    matrix: Matrix
    codes: Ints
    columns: dict[int, Columns]
    power: float
    options: Options
    #: The values of a single small group that is a dense array.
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
            known = routes(self.samples[group], self.columns[group].blocks, self.power, count)
            self.routes[group] = min(known.values(), key=attrgetter("operations"))
        self.options.afford(count * sum(route.operations for route in self.routes.values()), cure)

    def measure(self) -> dict[int, Spread]:
        """Return the spread of every group.

        A tall group is streamed through the Gram matrix of its features. A wide one is copied out, in memory or in a
        task of its own, since the Gram matrix of its few samples is far smaller.
        """
        matrix = self.matrix
        groups = self.columns
        cure = "Use fewer features (mask_var), their principal components, or fewer samples."
        if self.power != 2:
            cure = f"Use power=2 with method='chi2', which never compares all pairs of samples. {cure}"
        if self.array is not None and groups and not self.samples and suits_array(groups[0]):
            self.options.afford(self._operations(0, streamed=False, powered=False), cure)
            return {0: array_spread(self.array, groups[0])}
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
        missing = {group: self.columns[group] for group in groups if group not in self.samples}
        self.samples.update(gather(self.matrix, self.codes, missing, cure))

    def _operations(self, group: int, *, streamed: bool, powered: bool) -> float:
        columns = self.columns[group]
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
