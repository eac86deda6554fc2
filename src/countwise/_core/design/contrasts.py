"""The design matrix of all replicates, the contrast that is to be 0, and which level it sets against which.

They are made once for all strata, so that a coefficient means the same in each.
"""

from __future__ import annotations

import itertools
import logging
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ..arrays import Floats, Ints
from ..checks import about, alternatives, check_allocation, listing
from .comparisons import UntestableError
from .formula import Covariates, Formula, is_levels
from .labels import spelled_as_in

#: A weight under this part of the largest is rounding error.
_NEGLIGIBLE = 1e-6
#: The design matrix is dense, and is held up to three times.
_BYTES_PER_ENTRY = 24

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
    grid: LevelGrid | None = None

    def require_levels(self, members: Ints) -> None:
        """Refuse replicates that lack a label which the contrast names."""
        for level in self.levels:
            column = self.table[self.variables[0]]
            if isinstance(column.dtype, pd.CategoricalDtype) and not (column.iloc[members] == level).any():
                raise UntestableError(f"No replicate with counts has {self.variables[0]!r} at {level!r}.")

    def is_between(self, members: Ints, subjects: Ints) -> bool:
        """Say whether differences inside the ``subjects`` of some replicates estimate no part of the contrast."""
        matrix = self.matrix[members]
        _, firsts, places = np.unique(subjects, return_index=True, return_inverse=True)
        units = np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1.0)
        differences = np.linalg.qr((matrix - matrix[firsts[places]]) / units, mode="r")
        wanted = self.contrast / units
        wanted /= np.abs(wanted).max(axis=1, keepdims=True)
        ranks = [np.linalg.matrix_rank(rows, _NEGLIGIBLE) for rows in (differences, np.vstack([differences, wanted]))]
        return bool(ranks[1] == ranks[0] + len(wanted))

    def sides(self, estimated: Floats) -> list[tuple[str, ...]]:
        """Name the numerator and the denominator of the fold change that each row of weights gives.

        They are levels where they can be, and else coefficients.
        """
        if self.levels:
            return [self.levels] * len(estimated)
        return [(self.grid and self.grid.sides(weights)) or _sides(weights, self.names) for weights in estimated]


class Reduced(NamedTuple):
    """The contrast of all that a design has beyond a smaller formula."""

    formula: str


@about("contrast", "reduced")
def name_contrasts(contrast: Any, reduced: str | None) -> dict[str | None, Any]:
    """Return the contrasts by name. A lone one has the name ``None``."""
    if reduced is not None:
        if contrast is not None:
            raise ValueError("Give contrast or reduced, not both.")
        return {None: Reduced(reduced)}
    if not isinstance(contrast, Mapping):
        return {None: contrast}
    if not contrast:
        raise ValueError("contrast is an empty dictionary. Name one or more, or leave it out to test the last term.")
    if all(isinstance(weight, Real) for weight in contrast.values()):
        return {None: pd.Series(contrast)}
    names = pd.Index([str(name) for name in contrast])
    if names.has_duplicates or "" in names:
        raise ValueError(f"Each of several contrasts needs a name of its own, but they are {listing(names)}.")
    return dict(zip(names, contrast.values(), strict=True))


@about("contrast", "reduced")
def build_hypotheses(covariates: Covariates, rows: Ints) -> dict[str | None, Hypothesis]:
    """Build each contrast's hypothesis, for replicates that are each given by one of their ``rows``."""
    formula = covariates.formula
    table = covariates.table.iloc[rows]
    if formula is None:
        names = list(table.columns)
        if any(isinstance(contrast, Reduced) for contrast in covariates.contrasts.values()):
            raise ValueError("reduced needs a design that is a formula. With a matrix, give rows of weights.")
        return {
            name: Hypothesis(
                table.to_numpy(), names, _read_weights(names[-1] if given is None else given, names), table, [], []
            )
            for name, given in covariates.contrasts.items()
        }
    factors = table.select_dtypes("category").columns
    table = table.assign(**{name: table[name].cat.remove_unused_categories() for name in factors})
    n_levels = formula.most_levels(table)
    check_allocation(
        _BYTES_PER_ENTRY * len(table) * n_levels,
        f"A design of {len(table):,} replicates with a term of {n_levels:,} levels",
        "If the rows are cells, sum them by donor with sample_key. Check that no term names single rows.",
    )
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

    design = Hypothesis(matrix, names, np.empty((0, len(names))), table, [], [])
    return {name: _with_contrast(design, covariates, spec, contrast) for name, contrast in covariates.contrasts.items()}


def _with_contrast(design: Hypothesis, covariates: Covariates, spec: Any, contrast: Any) -> Hypothesis:
    """Turn any spelling of a contrast into weights, and find the columns that it is about."""
    matrix, names, table, formula = design.matrix, design.names, design.table, covariates.formula
    assert formula is not None
    levels: tuple[str, ...] = ()
    term = None
    if is_levels(contrast):
        weights, levels = _between_levels(formula, spec, table, contrast)
        variables = [contrast[0]]
    elif (term := _find_term(formula, spec, names, contrast)) is not None:
        variables = [name for name in formula.variables if name in formula.used_by(term)]
        weights = _whole_term(spec.term_indices[term], matrix, variables)
    else:
        if isinstance(contrast, Reduced):
            weights = _beyond(design, contrast.formula, [name for name in covariates.numbers if formula.is_coded(name)])
        else:
            weights = _read_weights(contrast, names, table)
        variables = sorted(formula.used_by(np.array(spec.column_names)[weights.any(axis=0)].tolist()))
    related = [used for used in map(formula.used_by, spec.term_indices) if used & set(variables)]
    treatments = sorted(set(variables).union(*related))
    _warn_if_outside_the_data(formula, spec, table, weights, variables)
    grid = None if levels else LevelGrid.of(formula, spec, table, variables)
    is_term = term is not None or isinstance(contrast, Reduced)
    return Hypothesis(matrix, names, weights, table, variables, treatments, levels, is_term, grid)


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
    if re.search(r"[-+]", re.sub(r"\[[^\]]*]", "", wanted)):
        return None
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
        levels = tuple(map(_spelled, rows[name]))
        known = pd.Index([_spelled(value) for value in np.unique(table[name])])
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


def _beyond(design: Hypothesis, reduced: str, numbers: Collection[str]) -> Floats:
    """Return weights that are 0 just for the models that the formula ``reduced`` can express."""
    formula = Formula.read(reduced, design.table.columns, "the design", may_be_empty=True)
    bare = [name for name in formula.variables if name in numbers and not formula.is_coded(name)]
    table = design.table[list(formula.variables)].astype(dict.fromkeys(bare, np.float64))
    built = formula.evaluate(table)
    smaller = np.asarray(built, np.float64)
    names = [formula.restore(name) for name in built.model_spec.column_names]
    if set(names) <= set(design.names):
        weights = np.eye(len(design.names))[[name not in names for name in design.names]]
    else:
        combinations = np.linalg.lstsq(design.matrix, smaller, rcond=None)[0]
        if not np.allclose(design.matrix @ combinations, smaller, atol=_NEGLIGIBLE * np.abs(smaller).max()):
            raise ValueError(f"reduced={reduced!r} is no special case of the design. Leave terms out of the design's.")
        weights = _echelon(null_space(combinations.T).T)
    if not len(weights):
        raise ValueError(f"reduced={reduced!r} is the whole design. Leave out the terms that are to be tested.")
    return weights


def _echelon(rows: Floats) -> Floats:
    """Return the basis in which each row gives one late coefficient the weight 1, so that it reads as a difference."""
    pivots: list[int] = []
    for column in reversed(range(rows.shape[1] if len(rows) else 0)):
        if np.linalg.matrix_rank(rows[:, [column, *pivots]], _NEGLIGIBLE) > len(pivots):
            pivots.insert(0, column)
    return np.asarray(np.linalg.solve(rows[:, pivots], rows).round(9), np.float64)


def _read_expression(text: str, names: list[str], table: pd.DataFrame | None) -> Floats:
    """Read arithmetic on coefficients, as in ``(g[a] + g[b]) / 2 - g[c]``. A level stands for its mean in any case."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    vectors = dict(zip(names, np.eye(len(names)), strict=True))
    for column, values in () if table is None else table.select_dtypes("category").items():
        # The first level of a factor has no coefficient of its own. Only differences from it matter.
        for stem in (stem for stem in (column, f"C({column})") if any(f"{stem}[T." in name for name in names)):
            for level in values.cat.categories:
                effect = vectors.get(f"{stem}[T.{level}]", np.zeros(len(names)))
                vectors[f"{column}[{level}]"] = vectors[f"{stem}[{level}]"] = vectors.get("Intercept", 0.0) + effect
    known = sorted(vectors, key=len, reverse=True)
    pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, known))})(?![\w\[])"
    safe = re.sub(pattern, lambda match: f" c{known.index(match[0])} ", text.replace("`", ""))
    try:
        parsed = LinearConstraints.from_spec(safe, [f"c{place}" for place in range(len(known))])
    except (FormulaicError, KeyError, RuntimeError, SyntaxError, ValueError):
        parsed = None
    if parsed is None or parsed.constraint_values.any():
        raise ValueError(
            f"contrast names {text!r}, which is no column of the design and no weighted sum of them. "
            f"{alternatives(text, names, len(names))}"
        )
    return parsed.constraint_matrix @ np.array([vectors[name] for name in known])


def _read_weights(contrast: Any, names: list[str], table: pd.DataFrame | None = None) -> Floats:
    """Read the name of a coefficient, arithmetic on such names, or weights by name or by position."""
    if isinstance(contrast, str):
        contrast = pd.Series({contrast: 1.0}) if contrast in names else _read_expression(contrast, names, table)
    if isinstance(contrast, Mapping):
        contrast = pd.Series(contrast)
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


@dataclass(frozen=True)
class LevelGrid:
    """The combinations of levels of the contrast's factors, as the design codes them."""

    names: list[str]
    #: (n_cells, n_columns): each cell's row of the design or, with a ``slope``, what a rise in that adds to the row.
    rows: Floats
    #: The contrast's number, if it has one.
    slope: str | None

    @classmethod
    def of(cls, formula: Formula, spec: Any, table: pd.DataFrame, variables: list[str]) -> LevelGrid | None:
        """Code the cells of ``variables``; ``None`` where the design does not give each a coefficient."""
        factors = [name for name in variables if formula.is_factor(name, table)]
        numbers = [name for name in variables if name not in factors]
        is_own = np.array([formula.used_by(column) <= set(variables) for column in spec.column_names])
        levels = [table[name].drop_duplicates().sort_values().tolist() for name in factors]
        if not variables or math.prod(map(len, levels)) > is_own.sum() + 1:
            return None
        if len(numbers) > 1 or not all(map(formula.rises_with, numbers)):
            return None
        cells = list(itertools.product(*levels))
        grid = table.iloc[np.zeros(len(cells), int)].reset_index(drop=True)
        for place, name in enumerate(factors):
            grid[name] = pd.Series([cell[place] for cell in cells], dtype=table[name].dtype)
        if numbers:
            (number,) = numbers
            grid = pd.concat([grid.assign(**{number: end}) for end in (table[number].max(), table[number].min())])
        rows = np.asarray(formula.evaluate(grid, spec), np.float64) * is_own
        if numbers:
            rows = rows[: len(cells)] - rows[len(cells) :]
        return cls([":".join(map(_spelled, cell)) for cell in cells], rows, numbers[0] if numbers else None)

    @cached_property
    def _inverse(self) -> Floats:
        # Weights of levels add up to 0, which the last column asks for. Those of slopes need not.
        return np.linalg.pinv(np.column_stack([self.rows, np.full(len(self.rows), float(self.slope is None))]))

    def sides(self, weights: Floats) -> tuple[str, str] | None:
        """Say which cells the coefficients' ``weights`` compare; ``None`` if they are no comparison of cells."""
        of_cells = np.append(weights, 0.0) @ self._inverse
        if np.abs(of_cells @ self.rows - weights).max() > _NEGLIGIBLE * np.abs(weights).max():
            return None
        if self.slope is None:
            return _sides(of_cells, self.names)
        of_cells /= np.abs(of_cells).max()
        if np.count_nonzero(np.abs(of_cells) > _NEGLIGIBLE) > 1:
            return _sides(of_cells, [f"slope of {self.slope} in {name}" for name in self.names])
        only = np.abs(of_cells).argmax()
        where = f" in {self.names[only]}" if self.names[only] else ""
        higher, lower = f"higher {self.slope}{where}", f"lower {self.slope}{where}"
        return (higher, lower) if of_cells[only] > 0 else (lower, higher)


def _spelled(level: Any) -> str:
    """Write a level, a whole number without its ``.0``."""
    return level if isinstance(level, str) else f"{level:.12g}"


def _sides(weights: Floats, names: Sequence[str]) -> tuple[str, str]:
    """Write out the positive and the negative part of a weighted sum."""

    def positive_part(signed: Floats) -> str:
        chosen = np.flatnonzero(signed > _NEGLIGIBLE * np.abs(signed).max()).tolist()
        return " + ".join(f"{signed[k]:.3g} * ".removeprefix("1 * ") + names[k] for k in chosen) or "0"

    return positive_part(weights), positive_part(-weights)
