"""Tell a sparse matrix that has lost a part of its arrays from one that is merely untidy.

zarr reads a missing chunk as zeros, and says nothing. It also leaves out chunks that are all zeros, so the folder
cannot show what was lost, and the matrix may reach us in memory or through Dask. So the arrays themselves are judged.
An honest matrix may repeat entries and store zeros, but it does so here and there, or row after row. A lost chunk
leaves a long stretch of zeros that pays no heed to the rows, in a matrix that is otherwise tidy.

"Rows" are those of a CSR matrix, or the columns of a CSC one. A dense array's lost chunk cannot be told from zeros.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Ints

#: So many zeros in succession are a stretch.
_STRETCH = 64


class DamagedError(ValueError):
    """A damaged sparse matrix; the arguments are what is wrong with it, and the method that tidies an honest one."""

    def naming(self, place: str) -> ValueError:
        """Say which matrix it is, with the likely cause and the cure."""
        problem, *tidy = self.args
        message = (
            f"{place} is a corrupt sparse matrix: {problem}. If it comes from a zarr store, a chunk is probably "
            "missing, which zarr reads as zeros: copy or download the store again."
        )
        return ValueError(message + "".join(f" If the matrix is as you meant it, call its {name}." for name in tidy))


def check_offsets(indptr: Ints, indices: Array) -> None:
    """Refuse an ``indptr`` that falls or overruns, or whose lost start has joined many rows into one."""
    lengths = np.diff(indptr)
    n_stored = indices.shape[0]
    if indptr[0] != 0 or (lengths < 0).any() or not min(n_stored, 1) <= indptr[-1] <= n_stored:
        raise DamagedError("its 'indptr' does not rise from 0 to the number of entries")
    first = int((lengths > 0).argmax())
    if first == 0 or lengths[first] < max(_STRETCH, lengths.max()):
        return
    # Empty rows come first, and then the longest. Only that one may repeat its columns, if it is made of many.
    joined, following = (_n_repeats(indptr[row : row + 2], indices) for row in (first, first + 1))
    if joined >= _STRETCH // 2 and following == 0:
        raise DamagedError(
            f"its 'indptr' starts with {first + 1:,} zeros, and the next {lengths[first]:,} entries repeat one another",
            "sum_duplicates()",
        )


def check_entries(indptr: Ints, indices: Array, data: Array) -> None:
    """Refuse stretches of zeros in ``indices`` or ``data`` that are the only untidiness of some rows."""
    starts, stops = _stretches(indptr, indices)
    # Rows that hold only the first feature make a stretch too, but one without repeats.
    if len(starts) and _STRETCH // 2 <= _n_repeats(indptr, indices) <= (stops - starts).sum():
        raise DamagedError(
            f"at least {stops[0] - starts[0]:,} of its 'indices' in succession are 0", "sum_duplicates()"
        )

    starts, stops = _stretches(indptr, data)
    if len(starts) and np.count_nonzero(data == 0) == (stops - starts).sum():
        # Assigning 0 to whole rows, or to a part of one row, leaves a stretch too.
        spans_rows = np.searchsorted(indptr, starts, side="right") < np.searchsorted(indptr, stops)
        is_whole_rows = np.isin(starts, indptr) & np.isin(stops, indptr)
        if (spans_rows & ~is_whole_rows).any():
            raise DamagedError(
                f"at least {stops[0] - starts[0]:,} of its 'data' in succession are 0", "eliminate_zeros()"
            )


def _stretches(indptr: Ints, values: Array) -> tuple[Ints, Ints]:
    """Return where the stretches of zeros start and stop; none if they come row after row."""
    probes = values[:: _STRETCH // 2] == 0
    if not (probes[1:] & probes[:-1]).any():  # Every stretch holds two neighbouring probes.
        return np.empty(0, np.int64), np.empty(0, np.int64)
    edges = np.flatnonzero(np.diff(values == 0, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    is_long = stops - starts >= _STRETCH
    n_filled_rows = int(np.count_nonzero(np.diff(indptr)))
    if np.count_nonzero(is_long) >= max(n_filled_rows, 2):
        is_long[:] = False
    return starts[is_long], stops[is_long]


def _n_repeats(indptr: Ints, indices: Array) -> int:
    """Count the entries of some rows whose row already has their column."""
    rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    cells = np.sort((rows << 32) + indices[int(indptr[0]) : int(indptr[-1])])
    return int(np.count_nonzero(cells[1:] == cells[:-1]))
