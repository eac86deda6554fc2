"""What users do next with an anchor: look at its targets, and align them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Floats, Ints
from ..._core.checks import check_integer
from ..._core.design.labels import Labels
from ..._core.docstrings import documented
from ..._core.engine.totals import column_totals
from ..._core.numerics.jit import kernel
from ..._slots import Use, locate, read_column, read_matrix, read_result
from .._files.source import PathLike
from .._layout.table import names_index
from .counts import decode, encode
from .outputs import drafted, free_path, packed_for

if TYPE_CHECKING:
    from anndata import AnnData

#: Targets of an anchor that go into a FASTA file however rare they are, so that there is something to compare.
_FEWEST_RECORDS = 2
_RECORDS_AT_ONCE = 1 << 14


@documented
def describe_anchors(
    adata: AnnData, *, n_targets: int = 2, layer: str | None = None, use: Use = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """Tabulate each anchor's most abundant targets, their entropy, and the distance between the top two.

    A Hamming distance of 1 suggests a substitution. One far above the Levenshtein distance suggests an insertion or
    a deletion, and a large Levenshtein distance splicing or another locus.

    Parameters
    ----------
    adata
        Raw counts with ``var["anchor"]`` and ``var["target"]``, as :func:`read_splash` and :func:`screen_splash` give.
    n_targets
        The number of targets to show of each anchor.

    Returns
    -------
    pandas.DataFrame
        A row for each anchor, so that it joins the test's ``results``: ``target_entropy`` in bits, ``target_1``,
        ``count_1``, ``target_2`` and so on over all samples, ``hamming_distance`` and ``levenshtein_distance``. Tied
        targets are in alphabetical order. A target that an anchor lacks is empty, and its distances are NaN.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> anchors = cw.io.describe_anchors(adata)
    >>> int((anchors["target_entropy"] > 0.8).sum()), float(anchors["hamming_distance"].max())
    (60, 1.0)
    """
    n_targets = check_integer("n_targets", n_targets)
    source, layer = locate(adata, "describe_anchors", layer, use)
    pairs = _Pairs.of(source, "describe_anchors", layer, n_jobs)
    columns = describe_targets(pairs.starts, pairs.totals, encode(pairs.targets), pairs.of_target, n_targets)
    cells = {name: names_index(decode(column)) if column.ndim == 2 else column for name, column in columns.items()}
    return pd.DataFrame(cells, index=pd.Index(pairs.anchors, dtype=object, name="anchor"))


@documented
def write_anchor_fasta(
    adata: AnnData,
    path: PathLike,
    *,
    fdr: float = 0.05,
    min_fraction: float = 0.05,
    gap: int = 0,
    oasis_key: str = "oasis",
    overwrite: bool = False,
    n_jobs: int | None = None,
) -> int:
    """Write the significant anchors, each followed by its main targets, as FASTA for an aligner or BLAST.

    Parameters
    ----------
    adata
        From :func:`screen_splash`, or tested by :func:`countwise.tl.oasis_test` with ``table_key="anchor"``.
    path
        The file to write; gzipped if its name ends in ``.gz``.
    fdr
        Write the anchors whose ``pvalue_adj`` is at most this, the most significant first.
    min_fraction
        Write an anchor's two most abundant targets, and any other with at least this share of its counts.
    gap
        The run's ``--gap_len``: so many ``N`` are put between anchor and target.
    oasis_key
        The ``key_added`` of the test.
    overwrite
        Replace the file if it exists.

    Returns
    -------
    int
        The number of records. Each is headed ``>ANCHOR_RANK count= fraction= pvalue_adj= effect_size=``, where
        the rank is the target's by count. With ``within``, the figures are those of the most significant group.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains(8, 10)
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cw.io.write_anchor_fasta(adata, pathlib.Path(folder, "anchors.fasta"))
    6
    """
    for name, value in (("fdr", fdr), ("min_fraction", min_fraction)):
        if not isinstance(value, Real) or not 0 <= value <= 1:
            raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    spacer = "N" * check_integer("gap", gap, 0)
    destination = free_path(path, overwrite)
    test = read_result(adata, oasis_key, "tl.oasis_test")
    if test["params"].get("table_key") != "anchor":
        raise ValueError(f"adata.uns[{oasis_key!r}] is no test of anchors: run tl.oasis_test with table_key='anchor'.")
    source, layer = locate(adata, "write_anchor_fasta", None, None, test)
    pairs = _Pairs.of(source, "write_anchor_fasta", layer, n_jobs)

    results = test["results"]
    ranked = results[results["pvalue_adj"] <= fdr].sort_values("neg_log10_pvalue", ascending=False, kind="stable")
    ranked = ranked.set_axis([str(table).rpartition("|")[2] for table in ranked.index])
    records = pairs.records(ranked[~ranked.index.duplicated()], min_fraction, spacer)
    n_records = 0
    with drafted(destination) as draft, draft.open("wb") as file:
        file.write(packed_for(destination, b""))
        while some := list(islice(records, _RECORDS_AT_ONCE)):
            file.write(packed_for(destination, "".join(some).encode()))
            n_records += len(some)
    return n_records


@dataclass(frozen=True)
class _Pairs:
    """An AnnData's features in order of anchor and then of target. Anchor k's begin at ``starts[k]``."""

    anchors: list[str]
    starts: Ints
    totals: Floats
    targets: list[str]
    of_target: Ints

    @classmethod
    def of(cls, adata: AnnData, caller: str, layer: str | None, n_jobs: int | None) -> _Pairs:
        """Sum the samples, and leave out features that lack an anchor or a target."""
        has_features = getattr(adata, "n_vars", 1) > 0
        totals: Array = np.empty(0)
        if has_features:
            totals = column_totals(read_matrix(adata, caller, layer=layer, n_jobs=n_jobs))
        if missing := [name for name in ("anchor", "target") if name not in adata.var]:
            raise KeyError(f"{caller} needs adata.var[{missing[0]!r}], as io.read_splash and io.screen_splash give.")
        anchors, targets = (Labels.of(read_column(adata, "var", name, name), name) for name in ("anchor", "target"))
        known = np.flatnonzero((anchors.codes >= 0) & (targets.codes >= 0))
        alphabetical = np.argsort(np.argsort(np.array(targets.names, object), kind="stable"))
        order = known[np.lexsort((alphabetical[targets.codes[known]], anchors.codes[known]))]
        starts = np.searchsorted(anchors.codes[order], np.arange(len(anchors.names) + 1))
        return cls(anchors.names, starts, totals[order].astype(np.float64), targets.names, targets.codes[order])

    def records(self, results: pd.DataFrame, min_fraction: float, spacer: str) -> Iterator[str]:
        """Yield the FASTA records of the anchors that index ``results``, as far as the features still have them."""
        numbers = pd.Index(self.anchors, dtype=object).get_indexer(results.index)
        for number, pvalue, effect_size in zip(numbers, results["pvalue_adj"], results["effect_size"], strict=True):
            if number < 0:
                continue
            anchor = self.anchors[number]
            own = slice(self.starts[number], self.starts[number + 1])
            totals = self.totals[own]
            depth = totals.sum()
            for rank, pair in enumerate(np.argsort(-totals, kind="stable"), 1):
                if totals[pair] == 0 or (rank > _FEWEST_RECORDS and totals[pair] / depth < min_fraction):
                    break
                yield (
                    f">{anchor}_{rank} count={totals[pair]:.0f} fraction={totals[pair] / depth:.4g} "
                    f"pvalue_adj={pvalue:.4g} effect_size={effect_size:.4g}\n"
                    f"{anchor}{spacer}{self.targets[self.of_target[own][pair]]}\n"
                )


def describe_targets(starts: Ints, totals: Floats, targets: Array, of_target: Ints, n_top: int) -> dict[str, Array]:
    """Return columns with a row for each anchor, whose pairs begin at ``starts``. Sequences are letters.

    Pair k has ``totals[k]`` counts and the target ``targets[of_target[k]]``. Of equal totals the earlier ranks
    higher. A missing target is empty, and has no distance.
    """
    top = np.full((len(starts) - 1, max(n_top, 2)), -1, np.int64)
    entropy = np.empty(len(top))
    _rank_targets(starts, totals, top, entropy)
    letters = []
    for pairs in top.T:
        letters.append(np.take(targets, of_target[pairs], axis=0))
        letters[-1][pairs < 0] = 0

    columns: dict[str, Array] = {"target_entropy": entropy}
    for rank in range(n_top):
        columns[f"target_{rank + 1}"] = letters[rank]
        columns[f"count_{rank + 1}"] = np.where(top[:, rank] < 0, 0, totals[top[:, rank]]).astype(np.int64)
    hamming = np.count_nonzero(letters[0] != letters[1], axis=1)  # An overhang counts as mismatches.
    levenshtein = hamming.copy()
    unclear = (hamming > 1) & (top[:, 1] >= 0)
    levenshtein[unclear] = _edit_distances(letters[0][unclear], letters[1][unclear])
    for name, distance in (("hamming_distance", hamming), ("levenshtein_distance", levenshtein)):
        columns[name] = np.where(top[:, 1] < 0, np.nan, distance)
    return columns


@kernel
def _rank_targets(starts: Ints, totals: Floats, top: Ints, entropy: Floats) -> None:
    """Insert each anchor's pairs with counts into its row of ``top``, and find their entropy in bits."""
    n_top = top.shape[1]
    for anchor in range(len(entropy)):
        depth = 0.0
        for pair in range(starts[anchor], starts[anchor + 1]):
            depth += totals[pair]
        entropy[anchor] = 0.0
        for pair in range(starts[anchor], starts[anchor + 1]):
            if totals[pair] == 0.0:
                continue
            entropy[anchor] += totals[pair] / depth * math.log2(depth / totals[pair])
            rank = n_top
            while rank > 0 and (top[anchor, rank - 1] < 0 or totals[top[anchor, rank - 1]] < totals[pair]):
                if rank < n_top:
                    top[anchor, rank] = top[anchor, rank - 1]
                rank -= 1
            if rank < n_top:
                top[anchor, rank] = pair


def _edit_distances(first: Array, second: Array) -> Ints:
    """Return the Levenshtein distance of each pair of rows, by filling in the tables of all pairs at once."""
    n_first, n_second = (np.count_nonzero(letters, axis=1) for letters in (first, second))
    first, second = first.T.copy(), second.T.copy()
    # The distances between the first sequences' letters so far and each prefix of the second: prefixes x pairs.
    row = np.repeat(np.arange(len(second) + 1, dtype=np.int16)[:, None], len(n_first), axis=1)
    distances = n_second.copy()
    for n_read, letters in enumerate(first, 1):
        row[1:] = np.minimum(row[:-1] + (letters != second), row[1:] + 1)  # A substitution or a deletion.
        row[0] = n_read
        for shorter, longer in pairwise(row):
            np.minimum(longer, shorter + 1, out=longer)  # An insertion.
        ended = np.flatnonzero(n_first == n_read)
        distances[ended] = row[n_second[ended], ended]
    return distances
