"""The types of the options that an array function and its wrapper both take."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

from ..arrays import Array
from ..engine.block import Domain

# Null models.
FitMethod: TypeAlias = Literal["newton", "fixed_point", "moments"]
Family: TypeAlias = Literal["multinomial", "binomial", "poisson", "negative_binomial", "dirichlet"]
Concentration: TypeAlias = Literal["node", "depth", "global"]
HoldOut: TypeAlias = Literal["samples", "counts"]
SplitNull: TypeAlias = Literal["multinomial", "dm", "negative_binomial"]
EValueMethod: TypeAlias = Literal["mixture", "split"]

# Tests of groups.
#: A group, as text or in the type of its column.
Group: TypeAlias = Hashable
#: One group, several, or ``"all"``.
Groups: TypeAlias = Group | Iterable[Group]
DMTestNull: TypeAlias = Literal["permutation", "dm", "multinomial"]
SizeMethod: TypeAlias = Literal["robust", "tmm", "total"]
#: A term or a coefficient by name, (column, level, reference level), or weights by position or by name.
#: A dictionary holds several of those, by name.
Contrast: TypeAlias = str | tuple[str, Any, Any] | Sequence[Any] | ArrayLike | Mapping[Any, Any] | None

# OASIS.
OasisMethod: TypeAlias = Literal["opt", "rand", "asymptotic"]
OasisNull: TypeAlias = Literal["multinomial", "dm"]
#: How closely the weights of the samples follow their grouping.
GroupingRule: TypeAlias = Literal["fixed", "signs"]

# The V test.
VTestMethod: TypeAlias = Literal["auto", "permutation", "chi2", "normal", "bootstrap"]

# Clipper.
ClipperAnalysis: TypeAlias = Literal["differential", "enrichment"]
ClipperProcedure: TypeAlias = Literal["bc", "gz", "abh"]
ClipperScore: TypeAlias = Literal["minus", "max"]
Normalization: TypeAlias = Literal["tmm", "robust", "total", None]


class SkbioTree(Protocol):
    """A ``TreeNode`` of scikit-bio, which is never imported."""

    def preorder(self, include_self: bool = True) -> Iterable[Any]:
        """Yield each node before its children."""


#: What a tree is built from: Newick text, the names of taxonomy columns, a scipy linkage or a scikit-bio tree.
TreeSource: TypeAlias = str | Sequence[str] | Array | SkbioTree


def domain_of(normalize: Normalization) -> Domain:
    """Say which values a normalisation accepts."""
    return "real_or_nan" if normalize is None else "counts"
