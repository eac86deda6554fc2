"""The whole table against each term of a design: how much of it the term explains, and a permutation test of that.

All that is needed of the counts is the Gram matrix of the replicates' standardised scores under the model without the
term. It stays fixed, and the term's columns are relabelled. Arrays have the replicates in the order of the model.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import orth
from scipy.sparse.linalg import LinearOperator, cg

from ..._core.arrays import Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_allocation, check_integer
from ..._core.design.choices import SizeMethod
from ..._core.design.comparisons import UntestableError, joined
from ..._core.design.labels import Labels, LabelsLike
from ..._core.docstrings import documented
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.pvalues import adjust
from ..._core.numerics.random import draw_seed
from .analysis import Question
from .api import Study, read_study
from .fitting import Regression
from .references import Abundance, Reference
from .standardised import TINY, Standardised, levelled, standardise

#: The entries of relabelled columns that are held at once.
_BATCH_ENTRIES = 1 << 20
#: What a pair of replicates takes at the peak.
_BYTES_PER_PAIR = 64
#: A difference under this part of the whole is rounding error.
_NEGLIGIBLE = 1e-8
#: Some of the variance is always a replicate's own.
_MOST_CORRELATION = 0.95
#: What a unit's variance borrows from the others', so that one which the other terms fit exactly has a variance.
_LENT_DF = 0.05
#: A design with so few relabellings that no p-value can be this small gets a warning, unless only so many draws tie.
_USUAL_LEVEL, _TIES_BY_CHANCE = 0.05, 5

#: Draws so many relabellings of the tested columns, (n_draws, n_tested, n_replicates).
Relabel = Callable[[np.random.Generator, int], Floats]

logger = logging.getLogger("countwise")


@dataclass(frozen=True, eq=False)
class GlobalTestResult:
    """The result of :func:`global_test`. :func:`countwise.tl.global_test` describes the columns."""

    #: A row for each term, in each stratum of ``within``.
    results: pd.DataFrame
    #: The terms and strata that could not be tested, each with its ``reason``.
    skipped: pd.DataFrame


class _Uncentred(Abundance):
    """Library sizes that are not tilted along the tested columns, since a relabelling would not tilt them again."""

    def final_reference(self, first: Reference, regression: Regression) -> Reference:
        """Keep the first."""
        return first


@documented
def global_test(
    counts: MatrixLike,
    design: str,
    *,
    covariates: pd.DataFrame,
    samples: LabelsLike | None = None,
    within: LabelsLike | None = None,
    normalize: SizeMethod | ArrayLike = "robust",
    min_counts: int = 20,
    n_perms: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> GlobalTestResult:
    """Test whether the table as a whole follows each term of a design, and measure how much of it does.

    This is :func:`countwise.tl.global_test` for a matrix; the method and the other arguments are described there.

    Parameters
    ----------
    design
        A formula on ``covariates``.
    covariates
        A row for each row of ``counts``.
    within
        A label for each row, such as its cell type. Each is tested on its own.
    normalize
        As in :func:`dm_regression`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import countwise as cw
    >>> sheet = pd.DataFrame({"sex": list("fm") * 8, "diet": ["lean"] * 8 + ["rich"] * 8})
    >>> means = np.full((16, 200), 100.0)
    >>> means[8:, :30] *= 1.5
    >>> counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + means))
    >>> found = cw.stats.global_test(counts, "~ sex + diet", covariates=sheet).results
    >>> found["term"][found["pvalue"] < 0.01].tolist()
    ['diet']
    """
    n_perms = check_integer("n_perms", n_perms)
    if not isinstance(design, str):
        raise TypeError("global_test tests the terms of a formula, so design must be one, like '~ batch + condition'.")
    study = read_study(
        as_matrix(counts, "global_test", n_jobs=n_jobs),
        counts,
        design,
        {None: None},
        covariates=covariates,
        samples=samples,
        within=within,
        normalize=normalize,
        min_counts=min_counts,
    )
    analysis, summed = study.analysis, study.replicates
    terms, sizing = analysis.covariates, analysis.procedure.question
    assert terms.formula is not None
    assert isinstance(sizing, Abundance)
    procedure = replace(analysis.procedure, question=_Uncentred(sizing.names, sizing.method, sizing.controls))
    conclude = partial(_test_term, study, n_perms, int(draw_seed(rng)))

    rows, skipped = [], []
    for term, formula in terms.formula.by_term().items():
        if _names_the_samples(term, summed.design.samples, terms.source):
            continue
        of_term = replace(terms, formula=formula, contrasts={term: term})
        try:
            found, failed = replace(analysis, covariates=of_term, procedure=procedure).run(summed, conclude)
        except UntestableError as error:
            strata = map(summed.design.stratum_key, range(summed.design.n_strata))
            found, failed = [], pd.DataFrame([{**key, "contrast": term, "reason": str(error)} for key in strata])
            logger.warning("Skipped: %s", error)
        rows += found
        skipped += failed.to_dict("records")
    if not rows:
        reason = skipped[0]["reason"] if skipped else "Add a term other than the samples' own column."
        raise UntestableError(f"No term of the design {design!r} can be tested. {reason}")
    keys = [*summed.design.stratum_key(0), "contrast"]
    results = _table(rows, keys, list(rows[0]))
    results["pvalue_adj"] = results.groupby("term", observed=True)["pvalue"].transform(
        lambda pvalues: adjust(pvalues.to_numpy(), "bh")
    )
    return GlobalTestResult(results, _table(skipped, [*keys, "reason"], [*keys, "reason"]))


def _names_the_samples(term: str, samples: Labels | None, source: str) -> bool:
    """Say whether a term is the column of donors, which pairs the replicates and has none of its own."""
    return samples is not None and samples.source == f"{source}[{term.removeprefix('C(').removesuffix(')')!r}]"


def _table(rows: list[Any], labels: list[str], columns: list[str]) -> pd.DataFrame:
    """Tabulate by stratum, with ``labels`` as categories in the order in which they come."""
    table = pd.DataFrame(rows, columns=columns)
    for name in labels:
        table[name] = pd.Categorical(table[name], pd.Index(table[name].unique(), dtype=str))
    table = table.sort_values(labels[0], kind="stable", ignore_index=True)
    return table.rename(columns={"contrast": "term"})


def _unit_scores(standardised: Standardised, *, sizes_are_estimates: bool) -> tuple[Floats, Floats]:
    """Return the scores at unit variance, (n_features, n_replicates), and the roots of the replicates' weights.

    If the library sizes are estimates, what another size would explain of a replicate's scores is taken out.
    """
    scores, information, factors = standardised
    roots = np.sqrt(factors @ information / len(factors) + TINY)
    if sizes_are_estimates:
        lengths = np.einsum("fn,fn->n", information, information) + TINY
        scores = scores - information * (np.einsum("fn,fn->n", information, scores) / lengths)
    return scores / roots, roots


def _weightings(standardised: Standardised, abundance: Floats) -> list[Floats]:
    """Return the features' factors in each look at the table. None of them knows the tested labels.

    Many small changes show best in the features that are measured best. A few large changes inflate their features'
    own variance, so standardising hides them. A change in the dominant features is lost unless shares are compared.
    """
    _, information, factors = standardised
    by_information = np.sqrt(information.mean(axis=1) / factors)
    unstandardised = 1.0 / factors
    by_share = np.exp(abundance - abundance.max())
    return [by_information, unstandardised, by_share]


def _test_term(study: Study, n_perms: int, seed: int, question: Question) -> dict[str, Any]:
    """Measure and test one term in one stratum."""
    n_replicates = len(question.members)
    check_allocation(
        _BYTES_PER_PAIR * n_replicates**2,
        f"Comparing each pair of {n_replicates:,} replicates",
        "If the rows are cells, sum them by donor with sample_key.",
    )
    regression, library = levelled(study, question)
    restated, subjects = regression.restated, regression.subjects
    n_tested = restated.model.n_tested
    units = np.arange(n_replicates) if subjects is None else np.unique(subjects.codes, return_inverse=True)[1]
    standardised = standardise(regression)
    scores, roots = _unit_scores(standardised, sizes_are_estimates=library is not None)
    blocks = restated.blocks == np.arange(len(restated.model.block_starts) - 1)[:, None]
    nuisance = np.vstack([blocks, restated.model.columns[:-n_tested, :n_replicates]]) * roots
    tested = restated.model.columns[-n_tested:, :n_replicates] * roots

    even = _Table.of(scores, nuisance, units)
    total, explained = np.trace(even.gram), even.explained(tested[None])[0]

    def look(factors: Floats) -> Ints:
        """Count, for the true labels and then each relabelling, those that explain as much. All looks draw alike."""
        weighted = scores * factors[:, None]
        whiten = _Table.of(weighted, nuisance, units).whitening()
        table, columns = _Table.of(whiten(weighted), whiten(nuisance), units), whiten(tested)
        relabel = _relabelling(question, units, whiten(roots[None])[0], table.residuals(columns))
        return _n_as_large(table, columns, partial(relabel, np.random.default_rng(seed)), n_perms)

    places = np.array([look(factors) for factors in _weightings(standardised, regression.abundance)])
    # A labelling is ranked by its best place, and then by its others.
    ranks = places.min(axis=0) * places.size + places.sum(axis=0)
    pvalue = float(np.mean(ranks <= ranks[0]))
    if (n_best := np.count_nonzero(ranks == ranks.min())) > max(_USUAL_LEVEL * n_perms, _TIES_BY_CHANCE):
        logger.warning(
            "%r has so few relabellings that its p-value cannot be under about %.2g. Its R² still describes the table.",
            joined(question.keys),
            n_best / len(ranks),
        )
    return {
        **question.keys,
        "r_squared": explained / (total + TINY),
        "statistic": explained / n_tested / ((total - explained) / restated.residual_df + TINY),
        "pvalue": pvalue,
        "pvalue_adj": pvalue,
        "neg_log10_pvalue": -math.log10(pvalue) + 0.0,
        "df": n_tested,
        "residual_df": restated.residual_df,
        "n_replicates": n_replicates,
        "n_features": len(scores),
    }


def _n_as_large(table: _Table, tested: Floats, relabel: Callable[[int], Floats], n_perms: int) -> Ints:
    """Rank the ``tested`` columns and their relabellings by what they explain between units. Ties get the worse."""
    shared = table.between_units()
    step = max(_BATCH_ENTRIES // tested.size, 1)
    batches = chain([tested[None]], (relabel(min(step, n_perms - first)) for first in range(0, n_perms, step)))
    sums = np.concatenate([shared.explained(columns) for columns in batches])
    return len(sums) - np.searchsorted(np.sort(sums), sums - _NEGLIGIBLE * np.trace(table.gram))


@dataclass(frozen=True)
class _Table:
    """What the other terms leave of the table."""

    gram: Floats
    #: An orthonormal basis of the other terms, (n_replicates, n_columns).
    nuisance: Floats
    #: Each replicate's subject, or else its own number.
    units: Ints

    @classmethod
    def of(cls, scores: Floats, nuisance: Floats, units: Ints) -> _Table:
        """Take the ``nuisance`` columns out of the ``scores``. Both have the replicates on their last axis."""
        whole = cls(scores.T @ scores, orth(nuisance.T), units)
        return replace(whole, gram=whole.residuals(whole.residuals(whole.gram).T))

    def residuals(self, values: Floats) -> Floats:
        """Return what the other terms leave of ``values``, whose last axis is the replicates."""
        return values - (values @ self.nuisance) @ self.nuisance.T

    def explained(self, columns: Floats) -> Floats:
        """Return the sum of squares that each draw of ``columns`` (n_draws, n_tested, n_replicates) explains."""
        flat = self.residuals(columns.reshape(-1, columns.shape[2]))
        left = flat.reshape(columns.shape)
        squares = (flat @ self.gram).reshape(columns.shape) @ left.swapaxes(1, 2)
        lengths, directions = np.linalg.eigh(left @ left.swapaxes(1, 2))
        is_new = lengths > _NEGLIGIBLE * np.square(columns).sum(axis=(1, 2))[:, None]
        along = np.einsum("dak,dak->dk", directions, squares @ directions)
        return (is_new * along / np.where(is_new, lengths, 1.0)).sum(axis=1)

    def between_units(self) -> _Table:
        """Keep what different units share, by taking out the covariance of each with itself.

        Any columns then explain 0 in expectation, however unequal the units' variances are. Otherwise a small group
        that only varies more would be a discovery, and with thousands of features the slightest such bias decides.
        The other terms spread each unit's covariance over all replicates, so it is solved for.
        """
        own = np.nonzero(self.units[:, None] == self.units)

        def spread_out(covariances: Floats) -> Floats:
            matrix = sparse.csr_array((covariances, own), self.gram.shape)
            return self.residuals(matrix.toarray() - self.nuisance @ (matrix @ self.nuisance).T)

        seen = self.gram[own]
        operator = LinearOperator((len(seen), len(seen)), lambda values: spread_out(values)[own], dtype=np.float64)
        return replace(self, gram=self.gram - spread_out(cg(operator, seen, rtol=_NEGLIGIBLE / 100)[0]))

    def whitening(self) -> Callable[[Floats], Floats]:
        """Return what gives all units one variance, and takes out the mean correlation of a subject's replicates.

        It does not know the tested labels. A group that varies more would otherwise have larger products by chance.
        """
        units, sizes = self.units, np.bincount(self.units)
        squares = np.bincount(units, np.diag(self.gram))
        left = np.bincount(units, 1.0 - np.square(self.nuisance).sum(axis=1))
        spreads = np.sqrt((squares / (squares.sum() + TINY) * left.sum() + _LENT_DF) / (left + _LENT_DF))[units]
        is_pair = (units[:, None] == units) & ~np.eye(len(units), dtype=bool)
        products = self.gram / np.outer(spreads, spreads)
        correlation = products[is_pair].sum() / (np.diag(products) @ (sizes[units] - 1) + TINY)
        correlation = np.clip(correlation, 0.0, _MOST_CORRELATION)
        removed = (1.0 - 1.0 / np.sqrt(1.0 + sizes * correlation / (1.0 - correlation))) / sizes
        members = sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))
        return lambda values: (values - ((values @ members) * removed)[:, units]) / spreads


def _relabelling(question: Question, units: Ints, roots: Floats, residuals: Floats) -> Relabel:
    """Choose how the tested columns are drawn anew. ``residuals`` is what the other terms leave of them.

    A term that is constant in each unit is permuted among the units of a block, less what other such terms explain of
    it (Smith's method). Any other term has its sign flipped, subject by subject.
    """
    restated = question.fitted.regression.restated
    design = question.hypothesis.matrix[question.members]
    is_tested = question.hypothesis.contrast.any(axis=0)
    firsts = np.unique(units, return_index=True)[1]
    is_constant = (design == design[firsts[units]]).all(axis=0)
    if not is_constant[is_tested].all():
        return lambda rng, n_draws: rng.choice([-1.0, 1.0], (n_draws, 1, len(firsts)))[:, :, units] * residuals

    others = design[firsts][:, is_constant & ~is_tested]
    others = orth(others / (np.abs(others).max(axis=0) + TINY))
    columns = design[firsts] @ np.linalg.pinv(restated.estimated) * restated.model.per_unit[-len(residuals) :]
    columns -= others @ (others.T @ columns)
    blocks = restated.blocks[firsts] * (restated.blocks == restated.blocks[firsts[units]]).all()
    places = np.argsort(np.argsort(blocks, kind="stable"))[units]

    def permute(rng: np.random.Generator, n_draws: int) -> Floats:
        by_block = np.argsort(blocks + rng.random((n_draws, len(firsts))), axis=1)
        return columns[by_block[:, places]].swapaxes(1, 2) * roots

    return permute
