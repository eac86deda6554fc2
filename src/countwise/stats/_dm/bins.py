"""Large counts, which seldom repeat, summarised in bins of a fixed size however many there are.

A key has two bins for each doubling of the count, and a bin keeps the power sums of its counts. Sums add over rows,
and at the end become a Gauss rule: four counts, which need not be whole, with weights. The likelihood is smooth over
so narrow a range, and the rule gives a count's term of it to 4e-10 of the count at worst.

A plain list of the counts would grow with the rows, and makes ``dm_residuals`` twice as slow on 600 deep samples.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import bare_kernel, kernel
from ..._core.numerics.jit.vectors import add_powers, allocate, prefetch
from ..._core.numerics.quadrature import N_MOMENTS, N_NODES, fill_gauss_rules

#: The range of the counts that have bins. Beyond it, the rules' error could move alpha0 by more than 1e-4.
LEAST_BINNED = 16
MOST_BINNED = (1 << 18) - 1
_BINS_PER_KEY = 28
#: A float's bin is named by its exponent and the first bit of its mantissa. So many bits are left.
_FINE_BITS = 51
_FINE_MASK = (1 << _FINE_BITS) - 1
_FIRST_BIN = int(np.float64(LEAST_BINNED).view(np.int64)) >> _FINE_BITS
#: The counts whose bins are fetched from memory together.
_STRIP = 128
_FIRST_CAPACITY = 1 << 10
#: Gauss rules that are worth a thread.
_RULES_PER_TASK = 1 << 14
#: While stores are added, bins are requested from memory so many slots ahead.
_AHEAD = 16


#: Keys, counts and weights.
_Pairs: TypeAlias = tuple[Ints, Floats, Floats]


class _Store(NamedTuple):
    """The bins that are in use lie in slots, in the order in which they were first met. Slot 0 stays empty."""

    #: The slot of each bin, key by key, or 0.
    slots: Array
    #: The bin of each slot, as its place in ``slots``.
    places: Array
    #: The power sums of each slot, for counts scaled to run from -1 to 1 across the bin.
    moments: Floats


class Bins:
    """The bins of ``n_keys`` keys. They take no memory until a count is added."""

    def __init__(self, n_keys: int) -> None:
        self.n_keys = n_keys
        self.store = _Store(np.zeros(0, np.uint32), np.zeros(1, np.uint32), allocate(1, N_MOMENTS, np.float64))
        self.n_slots = 1

    def __len__(self) -> int:
        return self.n_slots - 1

    def __getstate__(self) -> dict[str, Any]:
        """Leave the unused slots behind, on the way from a Dask worker."""
        return vars(self) | {"store": self._used()}

    def add(self, keys: Array, counts: Floats) -> None:
        """Add counts from ``LEAST_BINNED`` to ``MOST_BINNED``."""
        done = 0
        while done < len(keys):
            self._reserve(_STRIP)
            n_added, self.n_slots = _add_counts(keys[done:], counts[done:], self.store, self.n_slots)
            done += n_added

    def absorb(self, other: Bins) -> None:
        """Add the counts of other bins."""
        if other:
            self._reserve(len(other))
            self.n_slots = _add_store(other._used(), self.store, self.n_slots)

    def rules(self, n_features: int, n_jobs: int) -> tuple[_Pairs, Floats]:
        """Return the counts and weights that stand in for those added, batch by batch, and each key's exact sum."""
        _, places, moments = self._used()
        order = 1 + np.argsort(places[1:] // (n_features * _BINS_PER_KEY), kind="stable")
        moments = moments.take(order, axis=0)
        nodes, node_weights = np.empty((2, len(order), N_NODES))
        parts = [slice(start, start + _RULES_PER_TASK) for start in range(0, len(order), _RULES_PER_TASK)]

        def solve(part: slice) -> None:
            fill_gauss_rules(moments[part], nodes[part], node_weights[part])

        map_tasks(solve, parts, n_jobs=n_jobs, label="Gauss rules")
        keys = np.empty(nodes.size, np.int64)
        counts, weights = np.empty((2, nodes.size))
        sums = np.zeros(self.n_keys)
        n_listed = _list_rules(places[order], moments, nodes, node_weights, (keys, counts, weights), sums)
        return (keys[:n_listed], counts[:n_listed], weights[:n_listed]), sums

    def _used(self) -> _Store:
        slots, places, moments = self.store
        return _Store(slots, places[: self.n_slots], moments[: self.n_slots])

    def _reserve(self, n_more: int) -> None:
        n_bins = self.n_keys * _BINS_PER_KEY
        most_needed = n_bins + 1 + _STRIP
        needed = min(self.n_slots + n_more, most_needed)
        if needed > len(self.store.moments):
            slots, places, moments = self._used()
            capacity = min(max(3 * len(moments), needed, _FIRST_CAPACITY), most_needed)
            slots = slots if len(slots) else np.zeros(n_bins, np.uint32)
            self.store = _Store(slots, np.zeros(capacity, np.uint32), allocate(capacity, N_MOMENTS, np.float64))
            self.store.places[: self.n_slots] = places
            self.store.moments[: self.n_slots] = moments


@kernel
def _add_counts(keys: Array, counts: Floats, store: _Store, n_slots: int) -> tuple[int, int]:
    """Add strips of counts while there is room for new bins. Return how many were added, and the slots now in use."""
    slots, slot_places, moments = store
    places = np.empty(_STRIP, np.uint32)
    offsets = np.empty(_STRIP)
    words = counts.view(np.int64)
    for start in range(0, len(keys), _STRIP):
        if n_slots + _STRIP > len(moments):
            return start, n_slots
        strip_keys = keys[start : start + _STRIP]
        strip_words = words[start : start + _STRIP]
        for k in range(len(strip_keys)):
            places[k] = strip_keys[k] * _BINS_PER_KEY + ((strip_words[k] >> _FINE_BITS) - _FIRST_BIN)
            offsets[k] = (strip_words[k] & _FINE_MASK) * (2.0 / (1 << _FINE_BITS)) - 1.0
        for k in range(len(strip_keys)):
            slot = slots[places[k]]
            if slot == 0:
                slots[places[k]] = slot = np.uint32(n_slots)
                slot_places[slot] = places[k]
                n_slots += 1
            places[k] = slot
            prefetch(moments, slot)
        for k in range(len(strip_keys)):
            add_powers(moments, places[k], offsets[k])
    return len(keys), n_slots


@bare_kernel
def _add_store(other: _Store, store: _Store, n_slots: int) -> int:
    """Add every slot of ``other`` to a store that has the room, and return the slots now in use."""
    for other_slot in range(1, len(other.places)):
        prefetch(store.moments, store.slots[other.places[min(other_slot + _AHEAD, len(other.places) - 1)]])
        place = other.places[other_slot]
        if store.slots[place] == 0:
            store.slots[place] = n_slots
            store.places[n_slots] = place
            n_slots += 1
        slot = store.slots[place]
        for power in range(N_MOMENTS):
            store.moments[slot, power] += other.moments[other_slot, power]
    return n_slots


@kernel
def _list_rules(places: Array, moments: Floats, nodes: Floats, weights: Floats, listed: _Pairs, sums: Floats) -> int:
    """List the bins' nodes that have weight as counts, and return their number. Add each bin's counts to ``sums``."""
    listed_keys, listed_counts, listed_weights = listed
    n_listed = np.uint64(0)
    for k in range(len(places)):
        key, number = divmod(np.int64(places[k]), _BINS_PER_KEY)
        low = np.int64((_FIRST_BIN + number) << _FINE_BITS).view(np.float64)
        high = np.int64((_FIRST_BIN + number + 1) << _FINE_BITS).view(np.float64)
        centre = 0.5 * (low + high)
        sums[key] += centre * moments[k, 0] + (high - centre) * moments[k, 1]
        for node in range(N_NODES):
            listed_keys[n_listed] = key
            listed_counts[n_listed] = centre + (high - centre) * nodes[k, node]
            listed_weights[n_listed] = weights[k, node]
            n_listed += np.uint64(weights[k, node] > 0.0)
    return int(n_listed)
