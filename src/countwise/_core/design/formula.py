"""Read a formula without running any code of the user's.

formulaic evaluates what stands in a formula as Python. So every column and every quoted text is first replaced by a
placeholder, and any word that is left must be on a short list. That also lets a column's name hold spaces or hyphens.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..checks import alternatives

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
#: A column, or one call of it that keeps its order.
_RISING = re.compile(r"_column\d+_|(np\.)?(I|log|log2|log10|log1p|sqrt|exp|center|scale)\(_column\d+_\)")
#: As in ``(1 | donor)``.
_RANDOM_EFFECT = re.compile(r"(?:^|[~+])\s*\((?:[^()|]|\([^()]*\))*\|([^()]*)\)")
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


@dataclass(frozen=True)
class Formula:
    """A formula in which the k-th of ``variables`` is spelled ``_column<k>_``, and that of ``texts`` ``_text<k>_``."""

    written: str
    safe: str
    variables: tuple[str, ...]
    texts: tuple[str, ...]

    @classmethod
    def read(cls, written: str, columns: Iterable[Any], source: str) -> Formula:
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
                raise ValueError(f"The design {written!r} holds {token[0]!r}, which a formula cannot. {_allowed()}")
            if token["text"]:
                texts.append(token["text"][1:-1])
                return f" _text{len(texts) - 1}_ "
            word, follower = token["word"], (token["follower"] or "").strip()
            if follower == "(" and word not in (*TRANSFORMS, *_OTHER_CALLS):
                raise ValueError(f"The design {written!r} calls {word!r}. {_allowed()}")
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
        if not variables:
            raise ValueError(
                f"The design {written!r} names no column of {source}. Write it like '~ batch + condition'."
            )
        return cls(written, safe, tuple(variables), tuple(texts))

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

    def is_factor(self, name: str, table: pd.DataFrame) -> bool:
        """Say whether a column of ``table`` holds labels, or numbers that the formula codes as labels."""
        is_coded = all(factor.startswith("C(") for factor in self.factors(name))
        return is_coded or isinstance(table[name].dtype, pd.CategoricalDtype)

    def rises_with(self, name: str) -> bool:
        """Say whether a number enters in one way only, which keeps its order."""
        factors = set(self.factors(name))
        return len(factors) == 1 and _RISING.fullmatch(factors.pop()) is not None

    def evaluate(self, table: pd.DataFrame, spec: Any = None) -> Any:
        """Return formulaic's matrix for a table of the variables, coded afresh or by an earlier matrix's ``spec``."""
        import formulaic

        data = table.set_axis([placeholder(number) for number in range(table.shape[1])], axis=1).reset_index(drop=True)
        coding = _parse(self) if spec is None else spec
        try:
            with warnings.catch_warnings(action="ignore"):
                return formulaic.model_matrix(coding, data, context=self.context, na_action="ignore", output="numpy")
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            raise ValueError(f"The design {self.written!r} cannot be evaluated: {self.restore(error)}") from None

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


def _refuse_random_effect(formula: Formula) -> None:
    """Explain a ``(1 | subject)`` in a formula that could not be parsed."""
    if (effect := _RANDOM_EFFECT.search(formula.safe)) and (column := _PLACEHOLDER.search(effect[1])):
        subject = formula.restore(column[0])
        raise ValueError(
            f"The design {formula.written!r} has a random effect, which cannot be fitted. Take it out and pass "
            f"sample_key={subject!r}, which sums the rows of each. If what is tested varies within {subject!r}, "
            "make that an ordinary term of the design too."
        ) from None


def _allowed() -> str:
    return (
        f"A formula can name columns and use {', '.join(TRANSFORMS)} (the natural spline, ns in R). "
        "Compute anything else as a new column."
    )


@lru_cache(maxsize=16)
def _parse(formula: Formula) -> Any:
    import formulaic

    try:
        parsed = formulaic.Formula(formula.safe)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        _refuse_random_effect(formula)
        reason = formula.restore(str(error).splitlines()[0])
        raise ValueError(f"The design {formula.written!r} is not a formula: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        _refuse_random_effect(formula)
        raise ValueError(f"The design {formula.written!r} has several parts. Join its terms with '+'.")
    return parsed
