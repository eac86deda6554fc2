"""The design matrix of all replicates, and the contrast that is to be 0.

Both are made once for all strata, so that a coefficient means the same in each.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Floats, Ints
from ..._core.checks import about, alternatives, listing
from ..._core.design.comparisons import UntestableError
from ..._core.design.covariates import Covariates, is_levels
from ..._core.design.formula import Formula
from ..._core.design.labels import spelled_as_in
from .direction import Cells, describe, spelled

logger = logging.getLogger("countwise")


class Hypothesis(NamedTuple):
    """A row of ``matrix`` and of ``table`` for each replicate."""

    matrix: Floats
    #: Of the matrix's columns.
    names: list[str]
    #: (n_tested, n_columns).
    contrast: Floats
    table: pd.DataFrame
    #: The columns of the table that the contrast is about; empty if the user gave the matrix.
    variables: list[str]
    #: Those, and the columns that they interact with.
    treatments: list[str]
    #: The level and the reference level, or the two numbers, if the contrast names them.
    levels: tuple[str, ...] = ()
    #: Whether the contrast is a term, of which it is enough that some part can be estimated.
    is_term: bool = False
    cells: Cells | None = None

    def require_levels(self, members: Ints) -> None:
        """Refuse replicates that lack a label which the contrast names."""
        for level in self.levels:
            column = self.table[self.variables[0]]
            if isinstance(column.dtype, pd.CategoricalDtype) and not (column.iloc[members] == level).any():
                raise UntestableError(f"No replicate with counts has {self.variables[0]!r} at {level!r}.")

    def sides(self, estimated: Floats) -> list[tuple[str, ...]]:
        """Name the numerator and the denominator of the fold change that each row of weights gives."""
        return [self.levels or describe(weights, self.names, self.cells) for weights in estimated]


@about("contrast")
def state(covariates: Covariates, rows: Ints) -> Hypothesis:
    """Build the hypothesis for replicates that are each given by one of their ``rows``."""
    formula = covariates.formula
    contrast = covariates.contrast
    table = covariates.table.iloc[rows]
    if formula is None:
        names = list(table.columns)
        weights = _read_weights(names[-1] if contrast is None else contrast, names)
        return Hypothesis(table.to_numpy(), names, weights, table, [], [])
    factors = table.select_dtypes("category").columns
    table = table.assign(**{name: table[name].cat.remove_unused_categories() for name in factors})
    built = formula.evaluate(table)
    spec = built.model_spec
    matrix = np.asarray(built, np.float64)
    names = [formula.restore(name) for name in spec.column_names]
    if not np.isfinite(matrix).all():
        wrong = listing(np.array(names)[~np.isfinite(matrix).all(axis=0)])
        raise ValueError(
            f"{wrong} of the design is not finite for every sample, "
            "as when the log of 0 is taken or a constant is scaled."
        )

    levels: tuple[str, ...] = ()
    term = None
    if is_levels(contrast):
        weights, levels = _between_levels(formula, spec, table, contrast)
        variables = [contrast[0]]
    elif (term := _find_term(formula, spec, names, contrast)) is not None:
        variables = [name for name in formula.variables if name in formula.used_by(term)]
        weights = _whole_term(spec.term_indices[term], matrix, variables)
    else:
        weights = _read_weights(contrast, names)
        variables = sorted(formula.used_by(np.array(spec.column_names)[weights.any(axis=0)].tolist()))
    related = [used for used in map(formula.used_by, spec.term_indices) if used & set(variables)]
    treatments = sorted(set(variables).union(*related))
    _warn_if_outside_the_data(formula, spec, table, weights, variables)
    cells = None if levels else Cells.of(formula, spec, table, variables)
    return Hypothesis(matrix, names, weights, table, variables, treatments, levels, term is not None, cells)


def _warn_if_outside_the_data(
    formula: Formula, spec: Any, table: pd.DataFrame, weights: Floats, variables: list[str]
) -> None:
    """Warn of a contrast that is taken where a number that it interacts with is 0, if 0 is outside its range."""
    at_zero = {
        factor.expr: None
        for term, columns in spec.term_indices.items()
        if variables and formula.used_by(term) > set(variables) and not weights[:, columns].any()
        for factor in term.factors
        if not any(name in variables or formula.is_factor(name, table) for name in formula.used_by(factor))
    }
    for factor in at_zero:
        values = np.asarray(replace(formula, safe=f"0 + {factor}").evaluate(table), np.float64)
        if values.shape[1] == 1 and not values.min() <= 0 <= values.max():
            name = formula.restore(factor)
            logger.warning(
                "The contrast of %s is taken at %s = 0, outside the data (%g to %g), because the two interact. Write "
                "center(%s) to take it in the middle, or C(%s) if the numbers are labels.",
                *(listing(variables), name, values.min(), values.max(), name, name),
            )


def _find_term(formula: Formula, spec: Any, names: list[str], contrast: Any) -> Any:
    """Return the term that the contrast names, by default the last; ``None`` for a coefficient or for weights."""
    terms = [term for term in spec.term_indices if formula.used_by(term)]
    if not terms:
        raise ValueError(f"The design {formula.written!r} leaves no term to test.")
    if not isinstance(contrast, str):
        return terms[-1] if contrast is None else None
    written = {formula.restore(term): term for term in terms}
    wanted = contrast.replace("`", "")
    if wanted in written or wanted in names:
        return written.get(wanted)
    columns = {wanted} if wanted in formula.variables else {part.strip() for part in wanted.split(":")}
    matching = [term for term in terms if formula.used_by(term) == columns]
    if len(matching) == 1:
        return matching[0]
    known = dict.fromkeys([*written, *names])
    raise ValueError(
        f"contrast={wanted!r} is no term or coefficient of the design. {alternatives(wanted, known, len(known))}"
    )


def _between_levels(formula: Formula, spec: Any, table: pd.DataFrame, contrast: Any) -> tuple[Floats, tuple[str, ...]]:
    """Subtract the design's rows at two levels, with other factors at their first level and plain numbers at 0.

    Also returns the levels as the table spells them.
    """
    name, *wanted = contrast
    if name not in formula.variables:
        raise ValueError(f"contrast names {name!r}, which is not in the design. {alternatives(name, table.columns)}")
    rows: dict[str, Any] = {}
    for other in formula.variables:
        column = table[other]
        if formula.is_factor(other, table):
            rows[other] = pd.Series([_first_level(formula, spec, column)] * 2, dtype=column.dtype)
        else:
            is_plain = not any("(" in factor for factor in formula.factors(other))
            rows[other] = [0.0 if is_plain else column.sort_values().iloc[len(column) // 2]] * 2
    if isinstance(table[name].dtype, pd.CategoricalDtype):
        known = table[name].cat.categories
        levels = tuple(spelled_as_in(known, level) for level in wanted)
        rows[name] = pd.Categorical.from_codes(known.get_indexer(pd.Index(levels)), known)
    else:
        rows[name] = np.asarray(pd.to_numeric(wanted, errors="coerce"), np.float64)
        if not np.isfinite(rows[name]).all():
            raise ValueError(
                f"contrast={contrast!r} needs two numbers, since {name!r} holds numbers. For its slope, pass "
                f"contrast={name!r}."
            )
        levels = tuple(map(spelled, rows[name]))
        known = pd.Index([spelled(value) for value in np.unique(table[name])])
    if formula.is_factor(name, table) and (unknown := [level for level in levels if level not in known]):
        raise ValueError(f"contrast names {unknown[0]!r}, which {name!r} lacks. {alternatives(unknown[0], known)}")
    first, second = np.asarray(formula.evaluate(pd.DataFrame(rows), spec), np.float64)
    if not np.isfinite([first, second]).all():
        raise ValueError(f"The design is not finite at a value of contrast={contrast!r}. Compare values of the data.")
    if not (first != second).any():
        raise ValueError(f"contrast={contrast!r} compares nothing: the design is the same at both levels.")
    return (first - second)[None], levels


def _first_level(formula: Formula, spec: Any, column: pd.Series) -> Any:
    """Return the first of a factor's levels that the replicates have, in the order of ``levels=`` if that is given."""
    present = column.drop_duplicates().sort_values().tolist()
    states = [spec.encoder_state[factor][1] for factor in formula.factors(str(column.name))]
    listed = states[0].get("categories", []) if states else []
    return next((level for level in listed if level in present), present[0])


def _whole_term(columns: list[int], matrix: Floats, variables: list[str]) -> Floats:
    """Test all coefficients of a term; of one that holds the intercept, their differences."""
    weights = np.eye(matrix.shape[1])[columns]
    if columns and np.allclose(matrix[:, columns].sum(axis=1), 1.0):
        weights = weights[1:] - weights[0]
    if not len(weights):
        raise ValueError(f"{listing(variables)} takes only one value among the replicates.")
    return weights


def _read_weights(contrast: Any, names: list[str]) -> Floats:
    """Read the name of a coefficient, or weights by name or by position."""
    if isinstance(contrast, str):
        contrast = pd.Series({contrast: 1.0})
    if isinstance(contrast, pd.Series):
        contrast = contrast.to_frame().T
    if isinstance(contrast, pd.DataFrame) and any(isinstance(label, str) for label in contrast.columns):
        contrast = _in_order_of(names, contrast.rename(columns=str))
    try:
        weights = np.atleast_2d(np.asarray(contrast, np.float64))
    except (TypeError, ValueError):
        raise ValueError(
            "contrast must be the name of a term, weights in a list or a pandas Series or, with a formula, (column, "
            f"level, reference level); got {contrast!r}."
        ) from None
    if weights.ndim != 2 or weights.shape[1] != len(names) or not np.isfinite(weights).all():
        raise ValueError(
            f"contrast needs a number for each of the design's {len(names)} columns: {listing(names, len(names))}."
        )
    if not weights.size or np.linalg.matrix_rank(weights) < len(weights):
        raise ValueError("contrast is all zero, or one of its rows is a combination of the others.")
    return weights


def _in_order_of(names: list[str], weights: pd.DataFrame) -> pd.DataFrame:
    """Give named weights a column for each coefficient, with 0 for those that they do not name."""
    if unknown := [name for name in weights.columns if name not in names]:
        raise ValueError(
            f"contrast names {unknown[0]!r}, which is not a column of the design. "
            f"{alternatives(unknown[0], names, len(names))}"
        )
    if repeated := [name for name in weights.columns if names.count(name) > 1 or weights[[name]].shape[1] > 1]:
        raise ValueError(f"contrast names {repeated[0]!r}, which it or the design has twice. Give each name once.")
    return weights.reindex(columns=names, fill_value=0.0)
