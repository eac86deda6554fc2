"""Pieces of a result that wait on disk until all are done."""

from __future__ import annotations

import pickle
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, TypeVar

P = TypeVar("P")


class Spill(Generic[P]):
    """Pieces in one new file, whose folder must be private. Threads may add and take pieces at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._places: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def put(self, group: int, piece: P, rank: int = 0) -> None:
        """Add a piece to a group, within which pieces are ordered by ``rank`` and then as they came."""
        with self._lock, self._path.open("ab") as file:
            self._places[group].append((rank, file.tell()))
            pickle.dump(piece, file, protocol=5)

    def places(self, group: int | None = None) -> list[int]:
        """List the pieces of a group, or of all groups in their order, whichever thread finished first."""
        groups = sorted(self._places) if group is None else [group]
        return [place for own in groups for _, place in sorted(self._places[own])]

    def take(self, place: int) -> P:
        """Read one piece."""
        with self._path.open("rb") as file:
            file.seek(place)
            return pickle.load(file)

    def __iter__(self) -> Iterator[P]:
        return map(self.take, self.places())
