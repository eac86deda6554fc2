"""Read a formula without running any code of the user's, and check and type the covariates that it names.

formulaic evaluates what stands in a formula as Python. So every column and every quoted text is first replaced by a
placeholder, and any word that is left must be on a short list. That also lets a column's name hold spaces or hyphens.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Ints
from ..checks import alternatives, listing
from .labels import Labels, spelled_as_in, without_dictionary

TRANSFORMS = ("C", "I", "log", "log2", "log10", "log1p", "sqrt", "exp", "center", "scale", "poly", "bs", "cr")
_CODINGS = (
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_OTHER_CALLS = (*(f"np.{name}" for name in ("log", "log2", "log10", "log1p", "sqrt", "exp")), *_CODINGS)
_CONSTANTS = ("True", "False", "None", *_CODINGS)
_KEYWORDS = (
    *("df", "degree", "constraints", "raw", "ddof", "knots"),
    *("levels", "contrasts", "base", "reference", "reverse", "scale", "backward", "scores", "names"),
)
_ALLOWED = f"A formula can name columns and use {', '.join(TRANSFORMS)}. Compute anything else as a new column."
#: What to write for functions that users bring from R.
_FROM_R = {
    "ns": "The natural spline is cr: for R's ns(x, 3), write cr(x, df=3, constraints='center').",
    "factor": "To take a column as labels, write C(x).",
    "as.factor": "To take a column as labels, write C(x).",
    "as.numeric": "To take a column as numbers, write I(x).",
    "relevel": "To choose the first level, write C(x, contr.treatment(base='level')).",
}
#: A column, or one call of it that keeps its order.
_RISING = re.compile(r"_column\d+_|(np\.)?(I|log|log2|log10|log1p|sqrt|exp|center|scale)\(_column\d+_\)")
#: As in ``(1 | donor)``.
_RANDOM_EFFECT = re.compile(r"(?:^|\+)\s*\((?:[^()|]|\([^()]*\))*\|\|?([^()]*)\)")
_PLACEHOLDER = re.compile(r"_column(\d+)_")
_TOKENS = r"""
    `(?P<quoted>[^`]+)` | Q\(\s*(?P<mark>['"])(?P<by_q>.+?)(?P=mark)\s*\)
    | (?P<text>'[^']*' | "[^"]*")
    | (?<![\w.])(?P<awkward>{awkward})(?![\w.])
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    | (?P<word>\w[\w.]*)(?P<follower>\s*\(|\s*=(?!=))?
    | (?P<sign>[-+*/:^~(),\[\]<>=!&|\s])
    | (?P<other>.)
"""

_IDENTIFIER = re.compile(
    r"(^|[\W_])(donor|patient|subject|participant|individual|person|sample|animal|mouse|litter|cage|pair|block|"
    r"family|batch|plate|lane|run|rep|replicate|line|ind|id)[\W_]?(id|no|nr|num|number)?$",
    re.IGNORECASE,
)
_NUMERIC = ("boolean", "integer", "floating", "mixed-integer-float")
#: A numeric column whose levels a contrast names is a factor if it has no more values than this.
_MOST_CODED_LEVELS = 10
#: Text is mostly numbers if it has this many different ones for each value that is no number.
_NUMBERS_PER_STRAY = 4
#: Labels such as donors and doses are dealt out evenly: this share of them has the same number of replicates.
_EVEN_SHARE = 0.75
#: A number with more values than this in one sample describes its cells, not its treatment.
_MOST_VALUES_IN_A_SAMPLE = 50

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Formula:
    """A formula in which the k-th of ``variables`` is spelled ``_column<k>_``, and that of ``texts`` ``_text<k>_``."""

    written: str
    safe: str
    variables: tuple[str, ...]
    texts: tuple[str, ...]
    #: For each term like ``(1 | subject)``, the columns whose combination names a subject. ``safe`` lacks those terms.
    groupings: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def read(cls, written: str, columns: Iterable[Any], source: str, *, may_be_empty: bool = False) -> Formula:
        """Check ``written`` against the ``columns`` of the table called ``source``."""
        known = [name for name in columns if isinstance(name, str)]
        if (left := written.partition("~"))[1] and left[0].strip() and "`" not in left[0]:
            raise ValueError(f"The counts are the response, so a design starts with '~': write '~{left[2]}'.")
        awkward = [name for name in known if not name.isidentifier() and re.search(r"[^\W\d]", name)]
        names = "|".join(re.escape(name) for name in sorted(awkward, key=len, reverse=True)) or "(?!)"
        variables: dict[str, int] = {}
        texts: list[str] = []

        def translate(token: re.Match[str]) -> str:
            if token["other"]:
                raise ValueError(f"The design {written!r} holds {token[0]!r}, which a formula cannot. {_ALLOWED}")
            if token["text"]:
                texts.append(token["text"][1:-1])
                return f" _text{len(texts) - 1}_ "
            word, follower = token["word"], (token["follower"] or "").strip()
            if follower == "(" and word not in (*TRANSFORMS, *_OTHER_CALLS):
                raise ValueError(f"The design {written!r} calls {word!r}. {_FROM_R.get(word, _ALLOWED)}")
            if follower == "=" and word not in _KEYWORDS:
                raise ValueError(f"The design {written!r} sets {word!r}, but can set only {', '.join(_KEYWORDS)}.")
            name = token["quoted"] or token["by_q"] or token["awkward"] or word
            if name is None or follower or (word in _CONSTANTS and word not in known):
                return token[0]
            if name not in known:
                raise KeyError(
                    f"The design names {name!r}, which is not a column of {source}. {alternatives(name, known)}"
                )
            return f" {placeholder(variables.setdefault(name, len(variables)))} "

        safe = re.sub(_TOKENS.format(awkward=names), translate, written, flags=re.VERBOSE | re.DOTALL)
        if not variables and not may_be_empty:
            raise ValueError(
                f"The design {written!r} names no column of {source}. Write it like '~ batch + condition'."
            )
        safe, groupings = _without_random_effects(safe)
        if not all(groupings):
            raise ValueError(f"In the design {written!r}, no column follows a '|'. Write it like '(1 | subject)'.")
        named = tuple(tuple(list(variables)[number] for number in grouping) for grouping in groupings)
        return cls(written, safe, tuple(variables), tuple(texts), named)

    def restore(self, text: object) -> str:
        """Put the columns' names back into a term, the name of a coefficient, or a message."""
        quoted = {"column": self.variables, "text": [repr(literal) for literal in self.texts]}
        return re.sub(r"_(column|text)(\d+)_", lambda match: quoted[match[1]][int(match[2])], str(text))

    @property
    def context(self) -> dict[str, Any]:
        """What the safe formula may refer to, besides the columns and formulaic's own transforms."""
        texts = {f"_text{k}_": text for k, text in enumerate(self.texts)}
        return {"C": _as_factor, "log1p": np.log1p, "sqrt": np.sqrt, **texts}

    def factors(self, name: str) -> list[str]:
        """Return the factors that use a column, such as ``"log(_column0_)"``."""
        factors = (factor.expr for term in _parse(self) for factor in term.factors)
        return [factor for factor in factors if name in self.used_by(factor)]

    def interacting_with(self, name: str) -> list[str]:
        """Return the other columns that share a term with a column."""
        shared = set().union(*(used for used in map(self.used_by, _parse(self)) if name in used))
        return [other for other in self.variables if other in shared and other != name]

    def by_term(self) -> dict[str, Formula]:
        """Return, for each term's name, the formula without the interactions that contain that term."""
        terms = {term: set(term.factors) for term in _parse(self)}
        return {
            self.restore(term): replace(self, safe=" + ".join(str(other) for other in terms if not own < terms[other]))
            for term, own in terms.items()
            if self.used_by(term)
        }

    def is_factor(self, name: str, table: pd.DataFrame) -> bool:
        """Say whether a column of ``table`` holds labels, or numbers that the formula codes as labels."""
        return self.is_coded(name) or isinstance(table[name].dtype, pd.CategoricalDtype)

    def is_coded(self, name: str) -> bool:
        """Say whether a column enters only inside ``C()``."""
        return all(factor.startswith("C(") for factor in self.factors(name))

    def rises_with(self, name: str) -> bool:
        """Say whether a number enters in one way only, which keeps its order."""
        factors = set(self.factors(name))
        return len(factors) == 1 and _RISING.fullmatch(factors.pop()) is not None

    def most_levels(self, table: pd.DataFrame) -> int:
        """Return the most combinations of levels that a term has, which is about its number of columns."""
        n_levels = {name: table[name].nunique() for name in self.variables if self.is_factor(name, table)}
        widths = (math.prod(n_levels.get(name, 1) for name in self.used_by(term)) for term in _parse(self))
        return max(widths, default=1)

    def evaluate(self, table: pd.DataFrame, spec: Any = None) -> Any:
        """Return formulaic's matrix for a table of the variables, coded afresh or by an earlier matrix's ``spec``."""
        import formulaic

        data = table.set_axis([placeholder(number) for number in range(table.shape[1])], axis=1).reset_index(drop=True)
        coding = _parse(self) if spec is None else spec
        try:
            with np.errstate(all="ignore"):  # Callers refuse what is not finite.
                return formulaic.model_matrix(coding, data, context=self.context, na_action="ignore", output="numpy")
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            powers = [factor for name in self.variables for factor in self.factors(name) if "^" in factor]
            reason = f"a power is written with **, as in {powers[0].replace(' ^ ', '**')}." if powers else error
            raise ValueError(f"The design {self.written!r} cannot be evaluated: {self.restore(reason)}") from None

    def used_by(self, text: object) -> set[str]:
        """Return the columns that a term or a factor uses."""
        return {self.variables[int(number)] for number in _PLACEHOLDER.findall(str(text))}


def placeholder(number: int) -> str:
    """Name a column for formulaic."""
    return f"_column{number}_"


def _as_factor(values: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
    """Do as formulaic's ``C``, but refuse a value that ``levels`` lacks, which that would code as the reference."""
    from formulaic.transforms import C

    if levels is not None:
        # The column's 1.0 is the formula's 1 or True.
        as_listed = {level: level for level in levels}
        if unlisted := [value for value in pd.Series(values).drop_duplicates() if value not in as_listed]:
            raise ValueError(f"levels= lacks {unlisted[0]!r}. List every value, or drop the rows that have it")
        values = pd.Series([as_listed[value] for value in values], dtype=object)
    return C(values, contrasts, levels=levels)


def _without_random_effects(safe: str) -> tuple[str, list[list[int]]]:
    """Take the terms like ``(1 | subject)`` out of a safe formula. Return the rest, and each one's grouping columns.

    Of ``cage/mouse`` only the outer level counts. What stands left of the bar does not matter, since the test holds
    with any random slopes.
    """
    summed = safe.replace("~", "~ 1 +", 1)
    outer = (effect[1].partition("/")[0] for effect in _RANDOM_EFFECT.finditer(summed))
    groupings = [[int(number) for number in _PLACEHOLDER.findall(text)] for text in outer]
    return _RANDOM_EFFECT.sub("", summed) if groupings else safe, groupings


@lru_cache(maxsize=16)
def _parse(formula: Formula) -> Any:
    import formulaic

    try:
        parsed = formulaic.Formula(formula.safe)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = formula.restore(str(error).splitlines()[0])
        raise ValueError(f"The design {formula.written!r} is not a formula: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"The design {formula.written!r} has several parts. Join its terms with '+'.")
    return parsed


@dataclass(frozen=True)
class Covariates:
    """A row for each row of the counts. Without a formula, ``table`` is the design matrix itself."""

    table: pd.DataFrame
    formula: Formula | None
    #: By name. A lone contrast has the name ``None``.
    contrasts: Mapping[str | None, Any]
    source: str
    #: What messages call the rows.
    row_names: pd.Index
    #: The columns that were given as numbers, whatever they are taken as.
    numbers: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        design: Any,
        contrasts: Mapping[str | None, Any],
        table: pd.DataFrame | None,
        source: str,
        samples: Labels | None,
    ) -> Covariates:
        """Read a formula on ``table``, a design matrix, or a DataFrame whose columns are all to be used."""
        if not isinstance(design, str):
            if np.ndim(design) != 2:
                raise TypeError("design must be a formula such as '~ batch + condition', or a design matrix.")
            table = pd.DataFrame(design).rename(columns=str)
            source = "design"
            if all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
                return cls(table.astype(np.float64), None, contrasts, source, table.index)
            design = "~ " + " + ".join(f"`{name}`" for name in table.columns)
        if table is None:
            raise TypeError("A formula needs covariates=, a DataFrame with a row for each row of the counts.")
        formula = Formula.read(design, table.columns, source)
        for name in formula.variables:
            if (n_named := list(table.columns).count(name)) > 1:
                raise ValueError(f"{name!r} names {n_named} columns of {source}. Rename or drop the rest.")
        columns = pd.DataFrame(
            {name: without_dictionary(table[name].reset_index(drop=True)) for name in formula.variables}
        )
        numbers = tuple(name for name in formula.variables if columns[name].dtype.kind in "iuf")
        raw = cls(columns, formula, contrasts, source, table.index, numbers)
        return replace(raw, table=pd.DataFrame({name: raw._typed(name, samples) for name in formula.variables}))

    def _typed(self, name: str, samples: Labels | None) -> Any:
        """Return a column as numbers, or as categories that are text."""
        assert self.formula is not None
        column = self.table[name]
        source = f"{self.source}[{name!r}]"
        if any(name in grouping for grouping in self.formula.groupings):
            return _as_categories(column, source)
        if column.dtype.kind in "mM":
            column = (column - column.min()) / pd.Timedelta(days=1)
        calls = [factor for factor in self.formula.factors(name) if "(" in factor]
        is_computed = any(not re.fullmatch(r"C\(_column\d+_\)", call) for call in calls)
        if is_computed and pd.api.types.infer_dtype(column.astype(object).dropna()) in _NUMERIC:
            return column.astype(object).where(column.notna(), np.nan).to_numpy(np.float64)
        is_forced = any(re.fullmatch(r"I\(_column\d+_\)", call) for call in calls)
        if is_forced and not len(_strays(column)):
            return pd.to_numeric(column.astype(object), "coerce").to_numpy(np.float64)
        # C(age) asks for labels, and a call such as I(age == '>89') shows that the user knows of the text.
        if column.dtype.kind in "OU" and not any(call.startswith("C(") or "_text" in call for call in calls):
            self._refuse_stray_text(name, samples, is_computed=is_computed)
        if any(not call.startswith(("C(", "I(")) for call in calls):
            raise ValueError(f"The design computes with {source}, which holds labels. Convert it to numbers.")
        if column.dtype.kind in "iuf" and not calls and not self._is_coded(name, column, samples):
            return column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype == object and not calls and pd.api.types.infer_dtype(column) in _NUMERIC[1:]:
            logger.warning(
                "%r holds numbers as objects, which are taken as labels. For a trend, write I(%s).", name, name
            )
        return _as_categories(column, source)

    def _levels_named(self, name: str) -> list[Any]:
        """List the values of a column that contrasts of two levels name."""
        named = (contrast for contrast in self.contrasts.values() if is_levels(contrast) and contrast[0] == name)
        return [level for contrast in named for level in contrast[1:]]

    def subjects(self, rows: Ints) -> Labels | None:
        """Return the subjects of some rows: the outermost of the groupings in the formula's random effects."""
        if self.formula is None or not self.formula.groupings:
            return None
        groupings = self.formula.groupings
        for name, *others in groupings:
            if not others and self.formula.factors(name):
                raise ValueError(f"{name!r} is both a term of the design and its subject. Keep only (1 | {name}).")
        table = self.table.iloc[rows]
        codes = {names: table.groupby(list(names), observed=True).ngroup().to_numpy() for names in groupings}
        outer = min(codes, key=lambda names: codes[names].max())
        for names, inner in codes.items():
            if pd.Series(codes[outer]).groupby(inner).nunique().max() > 1:
                raise ValueError(
                    f"{':'.join(outer)!r} and {':'.join(names)!r} are crossed: a level of each occurs with several of "
                    "the other, and only nested random effects can be fitted. Make one of them, such as the batch, an "
                    f"ordinary term. If labels are only reused, write (1 | {outer[0]}/{names[0]})."
                )
        return Labels(codes[outer], [str(code) for code in range(codes[outer].max() + 1)], repr(":".join(outer)))

    def _refuse_stray_text(self, name: str, samples: Labels | None, *, is_computed: bool) -> None:
        """Refuse a column of measurements that a few cells, such as ``45y`` or ``>89``, have turned into text."""
        column = self.table[name].astype(object)
        strays = _strays(column)
        n_numbers = column.nunique() - len(strays)
        if not len(strays) or n_numbers < (1 if is_computed else _NUMBERS_PER_STRAY * len(strays)):
            return
        source = f"{self.source}[{name!r}]"
        first = np.flatnonzero(column.isin(strays))[:1]
        found = f"{source} holds numbers, but also {listing(strays, 5)}, first in row {self._name_rows(first, samples)}"
        cure = f"Correct that to a number, or drop the row. If these are labels, write C({name})."
        if is_computed:
            raise ValueError(f"{found}, so the design cannot compute with it. {cure}")
        is_named = strays.isin(self._levels_named(name)).any()
        if is_named or _IDENTIFIER.search(name) or (samples is not None and samples.source == source):
            return
        sizes = _value_counts(column, samples, [])
        if n_numbers <= _MOST_CODED_LEVELS and _mostly_shared(sizes.drop(strays)):
            if (sizes[strays] == 1).any():
                logger.warning("%s, so that is a level of its own. %s", found, cure)
            return
        is_even = sizes[sizes > 1].value_counts().max() >= _EVEN_SHARE * len(sizes)
        are_names = all(sizes[stray] > 1 and re.fullmatch(r"\w[\w -]*", str(stray)) for stray in strays)
        if not (is_even and are_names):
            raise ValueError(f"{found}, so each of its {column.nunique():,} values would be a level. {cure}")
        # Where each donor has two rows, their ages look just like their identifiers.
        logger.warning("%s, so all are taken as labels. If they are labels, write C(%s).", found, name)

    def _name_rows(self, rows: Ints, samples: Labels | None) -> str:
        """Name some rows for a message, and their samples if they have any."""
        names = listing(self.row_names[rows], 5)
        if samples is None or not (codes := [code for code in pd.unique(samples.codes[rows]) if code >= 0]):
            return names
        return f"{names} ({listing((samples.names[code] for code in codes), 5)} of {samples.source})"

    def _is_coded(self, name: str, column: pd.Series, samples: Labels | None) -> bool:
        """Say whether the numbers of a column stand for labels."""
        if samples is not None and samples.source == f"{self.source}[{name!r}]":
            return True
        is_tested = name in [contrast for contrast in self.contrasts.values() if isinstance(contrast, str)]
        if named := self._levels_named(name):
            has_levels = _has_levels(name, _value_counts(column, samples, []), named)
            if has_levels and is_tested and column.nunique() > 2:
                raise ValueError(
                    f"One contrast takes {name!r} as labels and another as a trend, but they share one design. Write "
                    f"C({name}) or I({name}) in it, or make two calls."
                )
            return has_levels
        sizes = _value_counts(column, samples, [values for _, values in self.table.items()])
        if len(sizes) < 3 or (sizes.index.to_numpy(np.float64) % 1).any():
            return False
        is_identifier = _IDENTIFIER.search(name) is not None
        if is_identifier and sizes.max() > 1:
            logger.warning("%r holds numbers, which are taken as labels. For a trend in them, write I(%s).", name, name)
            return True
        if (is_identifier or (self.contrasts and _mostly_shared(sizes))) and not is_tested:
            logger.warning("%r holds numbers, so a trend is fitted. If they are labels, write C(%s).", name, name)
        return False

    def distinct_rows(self, used: Bools, samples: Labels | None) -> Labels:
        """Give rows with the same covariates one code, after checking those of the ``used`` rows."""
        table = self.table[used]
        is_number = (table.dtypes == np.float64).to_numpy()
        numbers = table.loc[:, is_number]
        lacking = table.isna().to_numpy(copy=True)
        lacking[:, is_number] |= np.isinf(numbers.to_numpy())
        if len(rows := np.flatnonzero(used)[lacking.any(axis=1)]):
            raise ValueError(
                f"{listing(table.columns[lacking.any(axis=0)])} of {self.source} has missing or infinite values, in "
                f"{len(rows):,} row(s): {self._name_rows(rows, samples)}. Fill them in, or drop those rows first."
            )
        if samples is not None:
            for name, column in numbers.items():
                _require_few_values(f"{self.source}[{name!r}]", column, samples, used)
        codes = np.full(len(used), -1, np.int64)
        codes[used] = table.groupby(list(table.columns), observed=True, sort=True).ngroup()
        return Labels(codes, [str(code) for code in range(codes.max() + 1)], "the design")


def _as_categories(column: pd.Series, source: str) -> pd.Categorical:
    labels = Labels.of(column, source)
    labels.warn_of_near_duplicates()
    return pd.Categorical.from_codes(labels.codes, pd.Index(labels.names, dtype=object))


def _strays(column: pd.Series) -> pd.Index:
    """Return the different values of a column that do not read as numbers."""
    values = pd.Series(column.dropna().unique(), dtype=object)
    return pd.Index(values[pd.to_numeric(values, "coerce").isna()], dtype=object)


def _value_counts(column: pd.Series, samples: Labels | None, splitting: list[pd.Series]) -> pd.Series:
    """Count the rows that have each value, or the parts into which the ``splitting`` columns cut the samples."""
    if samples is None:
        return column.value_counts()
    parts = pd.DataFrame(dict(enumerate([column.array, samples.codes, *(other.array for other in splitting)])))
    return parts.drop_duplicates()[0].value_counts()


def _mostly_shared(sizes: pd.Series) -> bool:
    """Say whether most replicates have a value that another has too."""
    return bool(2 * sizes[sizes > 1].sum() > sizes.sum())


def _has_levels(name: str, sizes: pd.Series, wanted: Sequence[Any]) -> bool:
    """Say whether a contrast names levels of a column whose values have these ``sizes``, or points on a trend."""
    if len(sizes) > _MOST_CODED_LEVELS:
        return False
    if sizes.min() > 1:
        return True
    # A time point that has lost all its replicates but one is still a time point.
    known = Labels.of(sizes.index, name).names
    if _mostly_shared(sizes) and all(spelled_as_in(known, level) in known for level in wanted):
        return True
    if len(sizes) > 2:
        logger.warning("%r holds numbers, so a trend is fitted. If they are labels, write C(%s).", name, name)
    return False


def is_levels(contrast: Any) -> bool:
    """Say whether a contrast is (column, level, reference level)."""
    return isinstance(contrast, tuple | list) and len(contrast) == 3 and isinstance(contrast[0], str)


def _require_few_values(source: str, column: pd.Series, samples: Labels, used: Bools) -> None:
    """Refuse a number that differs from cell to cell, which would make every cell a replicate."""
    most = column.groupby(samples.codes[used]).nunique().max()
    if most > _MOST_VALUES_IN_A_SAMPLE or (most > 1 and 2 * column.nunique() > len(column)):
        raise ValueError(
            f"{source} varies within a sample of {samples.source}, so its rows cannot be summed to a replicate. "
            "Keep sample_key, and replace it by its mean in each sample, or drop it."
        )
