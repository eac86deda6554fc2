"""Round estimated counts, and tell them from normalised values, which no rounding turns into counts."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .table import Table, narrowed

logger = logging.getLogger("countwise")

_NORMALISED = re.compile(
    r"(?<![a-z0-9])(tpms?|fpkms?|rpkms?|cpm|rpm|vst|rlog|log2?|logcpm|normali[sz]ed|normcounts)(?![a-z0-9])",
    re.IGNORECASE,
)
#: Fewer values than this say nothing by their spread.
_ENOUGH_VALUES = 200


def normalisation_in(file_name: str, headings: Iterable[str]) -> str | None:
    """Return the word by which a file's name, or every one of its headings, says that its values are normalised."""
    found = _NORMALISED.search(file_name)
    # "counts_and_tpm.tsv" holds both, but "normalized_counts.tsv" does not.
    if found and not ("count" in file_name.lower() and found[0].lower().startswith(("tpm", "fpkm", "rpkm"))):
        return found[0]
    found = None
    for heading in headings:
        if not (found := _NORMALISED.search(heading)):
            return None
    return found[0] if found else None


def _named_as_normalised(table: Table, file_name: str) -> str | None:
    """Pipelines put the unit in the name of the file or of the columns."""
    word = normalisation_in(file_name, [table.measure] if table.measure else table.obs.index)
    return word and f"it is called {word!r}"


def _scaled_to_one_total(table: Table, _: str) -> str | None:
    """TPM and CPM add up to a million, proportions to 1 or 100; libraries never have one size."""
    totals = np.asarray(table.counts.sum(axis=1)).ravel()
    totals = totals[totals > 0]
    for scale in (1, 100, 1e4, 1e6):
        if np.allclose(totals, scale, rtol=2e-3 if len(totals) > 1 else 1e-4, atol=0):
            return f"each sample adds up to {scale:,.0f}"
    is_level = len(totals) > 2 and np.allclose(totals, totals[0], rtol=1e-4, atol=0)
    return f"each sample adds up to {totals[0]:,.0f}" if is_level else None


def _on_a_log_scale(table: Table, _: str) -> str | None:
    """Among hundreds of estimates some are large, and those of features with only their own reads are whole."""
    values = table.counts.data
    if len(values) >= _ENOUGH_VALUES and values.max() < 25 and np.mean(values % 1 > 0) > 0.9:
        return f"they are fractions no larger than {values.max():.3g}, as logarithms are"
    return None


#: Each returns the reason why a table is normalised, if it sees one.
SIGNS_OF_NORMALISATION: tuple[Callable[[Table, str], str | None], ...] = (
    _named_as_normalised,
    _scaled_to_one_total,
    _on_a_log_scale,
)


def rounded(table: Table, label: str, file_name: str) -> Table:
    """Round a table that was read with its fractions. A half goes to the even number, as in R and numpy."""
    values = table.counts.data
    if values.dtype.kind != "f":
        return table
    whole = np.rint(values)
    if n_rounded := np.count_nonzero(whole != values):
        for sign in () if table.holds_estimates else SIGNS_OF_NORMALISATION:
            if reason := sign(table, file_name):
                raise ValueError(
                    f"{label} holds no counts but normalised values (TPM or the like): {reason}. Rounding does not "
                    "undo that. Use the table of raw or estimated counts."
                )
        if not table.holds_estimates and len(values) >= _ENOUGH_VALUES and n_rounded > 0.98 * len(values):
            logger.warning("%s: hardly a value is whole. Check that they are estimated counts, not TPM or FPKM.", label)
        logger.info("%s: rounded %s estimated counts.", label, f"{n_rounded:,}")
    counts = table.counts.copy()
    counts.data = narrowed(whole.astype(np.int64))
    counts.eliminate_zeros()
    summary = None if table.summary is None else table.summary.round().astype(np.int64)
    return replace(table, counts=counts, summary=summary)
