"""A Clipper analysis from start to end: choose the variant, normalise, score, cut."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._core.arrays import Bools, Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_choice, check_fraction, check_integer, listing
from ..._core.design.choices import ClipperAnalysis, ClipperProcedure, ClipperScore, Normalization, domain_of
from ..._core.design.comparisons import UntestableError
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, Origin, Stack, as_matrix
from .normalize import normalize as normalize_counts
from .result import ClipperResult, rank_scores
from .scores import Variant, contrast_scores, count_classes, sum_sets

logger = logging.getLogger("countwise")


@documented
def clipper(
    experimental: MatrixLike,
    background: MatrixLike,
    *,
    analysis: ClipperAnalysis = "differential",
    fdr: float = 0.05,
    procedure: ClipperProcedure | None = None,
    score: ClipperScore | None = None,
    n_permutations: int | None = None,
    paired: bool = False,
    normalize: Normalization = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> ClipperResult:
    r"""Find the features that differ between two conditions at a given FDR, without p-values.

    Each feature gets a contrast score :math:`C_j`. For a feature with no difference, a negative score is
    :math:`h` times as likely as a positive one of the same size, so the negative scores count the false
    discoveries among the positive ones. The cutoff is the smallest :math:`t` with

    .. math:: \frac{1 + \#\{j : C_j \le -t\}}{h \, \max(1, \#\{j : C_j \ge t\})} \le \text{fdr},

    where :math:`h` is the number of permutations, or 1 for BC. The guarantee assumes independent features and
    replicates; correlated genes can break it.

    Parameters
    ----------
    experimental, background
        Replicates x features, dense or sparse; a vector is one replicate. The R package takes the transpose.
        Two DataFrames or Series are matched by feature name, in the order of ``experimental``.
    analysis
        ``"differential"`` finds changes in either direction and needs at least 3 replicates in all.
        ``"enrichment"`` finds features that are higher in ``experimental``.
    fdr
        The target false discovery rate. BC and GZ find at least ``1 / (h * fdr)`` features, or none.
    procedure
        ``"bc"`` (Barber-Candès) scores the two conditions as they are, and is the default for enrichment with
        equal numbers of replicates. ``"gz"`` (Gimenez-Zou) compares them with permutations of the replicates, and
        is the default otherwise. ``"abh"`` applies where BC does, can find fewer than ``1 / fdr`` features, and
        has no guarantee.
    score
        ``"minus"`` (the default for BC and aBH) or ``"max"`` (the default for GZ). Under BC and aBH the size of
        the score is the difference of the means, or the larger mean. Under GZ it is the lead of the top
        difference of means, true or permuted, over the next, or that top difference itself.
    n_permutations
        :math:`h`, for GZ; 1 by default. If fewer distinct permutations exist, all are used. Giving it selects GZ.
    paired
        Row *i* of both matrices comes from one subject, and permutations only swap the two rows of a subject.
        Differences between subjects then stay out of the scores.
    normalize
        ``"tmm"``, ``"robust"`` or ``"total"`` takes raw counts and scores ``log2(1 + count / size factor)``. Size
        factors come from the trimmed mean of M-values, from the stable features, or from the totals, and a deeper
        condition is thinned first. ``None`` scores the values as they are: negative ones are shifted, and NaN is
        left out of the means.
    rng
        Anything that :func:`numpy.random.default_rng` takes. All features share the permutations, so the
        discoveries move with it.

    Returns
    -------
    ClipperResult
        The scores, cutoff, q-values, discoveries and fold changes.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> treated, control = np.random.default_rng(0).normal(10, 1, (2, 3, 1000))
    >>> treated[:, :100] += 5
    >>> result = cw.stats.clipper(treated, control, analysis="enrichment")
    >>> result.procedure, int(result.discoveries[:100].sum()), int(result.discoveries[100:].sum())
    ('bc', 100, 2)
    """
    options = Options(analysis, fdr, normalize, procedure, score, n_permutations)
    tables = _match_names(_as_rows(experimental), _as_rows(background))
    first, second = (
        explain_counts(
            as_matrix(table, Origin("clipper", name), domain=domain_of(normalize), n_jobs=n_jobs, allow_empty=True)
        )
        for table, name in zip(tables, ("experimental", "background"), strict=True)
    )
    if first.shape[1] != second.shape[1]:
        cure = ": transpose both" if first.shape[0] == second.shape[0] else ""
        raise ValueError(
            f"experimental and background need the same features, but have shapes {first.shape} and {second.shape}. "
            f"Rows are replicates and columns are features{cure}."
        )
    if paired and first.shape[0] != second.shape[0]:
        raise ValueError(
            f"paired=True needs one row a subject in both matrices, but they have {first.shape[0]:,} and "
            f"{second.shape[0]:,} rows. Keep the complete pairs, or pass paired=False."
        )
    sides = np.repeat([0, 1], [first.shape[0], second.shape[0]])
    return analyse(Stack([first, second]), sides, np.full(len(sides), bool(paired)), options, rng)


def explain_counts(matrix: Matrix) -> Matrix:
    """Add ``normalize=None`` to the cures that an error about raw counts names."""
    return replace(matrix, origin=replace(matrix.origin, suggest=partial(_cures, matrix.origin)))


def _cures(origin: Origin) -> str:
    where = origin.suggest() if origin.suggest is not None else ""
    where = where or "Pass the counts as they were before any normalisation."
    return f"{where} To compare values as they are, pass normalize=None."


def _as_rows(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return (data.astype(np.float64) if pd.api.types.is_numeric_dtype(data) else data).to_frame().T
    if not hasattr(data, "shape"):
        data = np.asarray(data)
    return data.reshape((1, -1)) if len(data.shape) == 1 else data


def _match_names(first: Any, second: Any) -> tuple[Any, Any]:
    """Put the columns of a second DataFrame in the order of the first's."""
    named = isinstance(first, pd.DataFrame) and isinstance(second, pd.DataFrame)
    if not named or first.shape[1] != second.shape[1] or first.columns.equals(second.columns):
        return first, second
    lacking = first.columns.difference(second.columns, sort=False)
    if len(lacking) or not first.columns.is_unique:
        fault = f"background lacks {listing(lacking)}" if len(lacking) else "some names are repeated"
        raise ValueError(
            f"The columns of experimental and background cannot be matched by name: {fault}. Rows are replicates "
            "and columns are features; to match by position, pass arrays."
        )
    return first, second[first.columns]


@dataclass(frozen=True)
class Options:
    """The user's choices, checked as far as they can be without the data."""

    analysis: ClipperAnalysis
    fdr: float
    normalize: Normalization
    procedure: ClipperProcedure | None
    score: ClipperScore | None
    n_permutations: int | None

    def __post_init__(self) -> None:
        check_choice("analysis", self.analysis, ClipperAnalysis)
        check_fraction("fdr", self.fdr)
        check_choice("normalize", self.normalize, Normalization)
        check_choice("procedure", self.procedure, Literal[ClipperProcedure, None])
        check_choice("score", self.score, Literal[ClipperScore, None])
        if self.n_permutations is not None:
            check_integer("n_permutations", self.n_permutations)
        if self.procedure in ("bc", "abh") and self.analysis == "differential":
            raise ValueError(
                f"procedure={self.procedure!r} is for enrichment analysis only: it takes negative differences "
                "for noise. Use procedure='gz', or analysis='enrichment'."
            )
        if self.procedure in ("bc", "abh") and self.n_permutations is not None:
            raise ValueError(
                f"procedure={self.procedure!r} permutes nothing. Leave out n_permutations, or use procedure='gz'."
            )

    def variant(self, m: int, n: int, n_pairs: int) -> Variant:
        """Fill in the paper's defaults for ``m`` experimental and ``n`` background replicates."""
        if self.analysis == "differential" and m == n == 1:
            raise UntestableError(
                "Differential analysis needs at least 3 replicates in all, and this is 1 against 1: swapping the "
                "two gives the same difference. Add a replicate, or test one direction with analysis='enrichment'."
            )
        symmetric = self.analysis == "enrichment" and m == n and self.n_permutations is None
        procedure = self.procedure or ("bc" if symmetric else "gz")
        if procedure != "gz":
            if m != n:
                raise UntestableError(
                    f"procedure={procedure!r} needs equal numbers of replicates, and this is {m:,} against {n:,}. "
                    "Use procedure='gz'."
                )
            return Variant(self.analysis, procedure, self.score or "minus", 0)
        wanted = int(self.n_permutations or 1)
        possible = count_classes(m, n, self.analysis, wanted + 1, n_pairs) - 1
        if possible < wanted:
            logger.warning(
                "%d against %d replicates can be relabelled in only %d ways, so n_permutations=%d uses them all.",
                *(m, n, possible, wanted),
            )
        return Variant(self.analysis, "gz", self.score or "max", possible)


def analyse(
    given: Stack, sides: Ints, paired: Bools, options: Options, rng: Seed, scored: Stack | None = None, name: str = ""
) -> ClipperResult:
    """Compare the rows whose side is 0 (experimental) with those whose side is 1.

    Of the ``paired`` rows, the second half partners the first, in order. ``scored`` may hold the same replicates with
    cells left out; the means are always those of the counts ``given``.
    ``name`` tells one of several comparisons in the log.
    """
    conditions = sides[:, None] == np.arange(2)
    scored = scored or given
    scored_factors = size_factors = None
    if options.normalize is not None:
        normalized = normalize_counts(given, scored, conditions, paired, options.normalize, rng)
        scored, conditions, paired, scored_factors, size_factors = normalized
    m, n = np.count_nonzero(conditions, axis=0).tolist()
    n_pairs = int(np.count_nonzero(paired & conditions[:, 0]))
    variant = options.variant(m, n, n_pairs)
    scores, noise, sums = contrast_scores(scored, conditions, paired, scored_factors, variant, rng)
    if scored is not given:
        sums = sum_sets(given, conditions, size_factors)
    with np.errstate(invalid="ignore", divide="ignore"):  # A condition with no value has a mean of NaN.
        means = sums.linear / sums.sizes[:2]
    approximate = variant.procedure == "abh"
    ladder, qvalues = rank_scores(scores, noise, variant.n_permutations, approximate=approximate)
    discoveries = qvalues <= options.fdr
    note = "" if discoveries.any() else _why_none(scores, qvalues, options.fdr, variant, m, n, n_pairs)
    if note:
        logger.warning("%s%s", name and f"{name}: ", note)
    return ClipperResult(
        scores=scores,
        threshold=None if approximate else ladder.cutoff(options.fdr),
        qvalues=qvalues,
        discoveries=discoveries,
        log2_fold_changes=_log2_ratio(means, sums.shift, noise),
        mean_experimental=means[0],
        mean_background=means[1],
        size_factors=size_factors,
        fdr=float(options.fdr),
        analysis=options.analysis,
        procedure=variant.procedure,
        score=variant.score,
        n_permutations=variant.n_permutations,
        n_experimental=m,
        n_background=n,
        n_pairs=n_pairs,
        note=note,
        _ladder=ladder,
    )


def _log2_ratio(means: Floats, shift: float, noise: Floats) -> Floats:
    """Compare the shifted means, with half the smallest positive mean standing in for zero."""
    levels = means + shift
    positive = levels > noise if shift else levels > 0.0
    floor = levels.min(initial=np.inf, where=positive) / 2
    if not positive.all():
        levels[~positive & ~np.isnan(levels)] = floor if floor < np.inf else 1.0
    np.log2(levels, out=levels)
    return levels[0] - levels[1]


def _why_none(scores: Floats, qvalues: Floats, fdr: float, variant: Variant, m: int, n: int, n_pairs: int) -> str:
    opening = f"Clipper discovered nothing at fdr={fdr:g}"
    if not scores.any():
        return f"{opening}: every score is 0, so no feature tells the conditions apart."
    best = f"The lowest q-value is {qvalues.min():.3g}."
    if variant.procedure == "abh":
        return f"{opening}: no positive score stands out from the negative ones. {best}"
    h = max(variant.n_permutations, 1)
    fewest = math.ceil(1 / (h * fdr) - 1e-9)
    clear = np.count_nonzero(scores > max(-scores.min(), 0.0))
    cures = ["a higher fdr"]
    if count_classes(m, n, variant.analysis, h + 2, n_pairs) == h + 2:
        cures.append("a larger n_permutations")
    if variant.procedure == "gz" and m == n > 1 and not n_pairs:
        cures.append(
            "pairing if each subject gave both conditions (sample_key= names the subjects; arrays take paired)"
        )
    if variant.procedure == "bc":
        cures.append("procedure='abh' (no guarantee)")
    layout = " Rows must be replicates and columns features." if len(scores) < min(fewest, m + n) else ""
    return (
        f"{opening}: {variant.procedure.upper()} makes at least {fewest:,} discoveries or none, and {clear:,} of the "
        f"{len(scores):,} features score above every negative score in size. {best} Try {' or '.join(cures)}.{layout}"
    )
