"""Counts reduced to all that the likelihood depends on.

That is how often each feature has each count and how often each row total occurs. The size of both is set by
the range of the values, not by the number of rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, frozen
from ..._core.numerics.concentration import COUNT, SHARE, WEIGHT, Terms
from ..._core.numerics.jit import kernel
from ..._core.numerics.lanes import sum_log_factorials
from .tally import Tally


class Histogram(NamedTuple):
    """The tally of nonzero ``entries``, keyed by batch * n_features + feature, and of row ``totals`` by batch.

    Both are listed batch by batch. Among the entries, large counts may be replaced by the Gauss rules of `bins`.
    """

    entries: Tally
    totals: Tally
    #: The counts of each feature in each batch, (n_batches, n_features).
    feature_totals: Floats

    def by_batch(self) -> list[Histogram]:
        """Give each batch a histogram of its own."""
        n_batches, n_features = self.feature_totals.shape
        parts = zip(self.entries.split(n_batches, n_features), self.totals.split(n_batches, 1), strict=True)
        return [
            Histogram(
                entries._replace(keys=entries.keys - batch * n_features),
                totals._replace(keys=totals.keys - batch),
                self.feature_totals[batch : batch + 1],
            )
            for batch, (entries, totals) in enumerate(parts)
        ]

    def without(self, batch: int) -> Histogram:
        """Leave a batch empty."""
        is_kept = np.arange(len(self.feature_totals)) != batch
        kept_entries = is_kept[self.entries.keys // self.feature_totals.shape[1]]
        entries = Tally(*(array[kept_entries] for array in self.entries))
        totals = Tally(*(array[is_kept[self.totals.keys]] for array in self.totals))
        return Histogram(entries, totals, self.feature_totals * is_kept[:, None])

    def terms(self, pi: Floats) -> Terms:
        """Return the shares, counts and weights that `numerics.concentration` takes, for the composition ``pi``."""
        return pooled_terms([self], pi)

    def multinomial_log_likelihood(self, pi: Floats) -> float:
        """Return the log-likelihood at alpha0 = infinity, with the multinomial coefficients."""
        totals = self.feature_totals
        seen = totals > 0
        coefficients = sum_log_factorials(*self.totals[1:]) - sum_log_factorials(*self.entries[1:])
        return float((totals[seen] * np.log(pi.reshape(totals.shape)[seen])).sum() + coefficients)


def pooled_composition(histograms: Sequence[Histogram]) -> Floats:
    """Return the composition of some histograms of one batch each, which have counts."""
    totals = reduce(np.add, (part.feature_totals for part in histograms))
    return totals / totals.sum()


def pooled_terms(histograms: Sequence[Histogram], pi: Floats) -> Terms:
    """Do as :meth:`Histogram.terms` for the rows of several histograms together. The rows' totals come last."""
    room = np.empty((3, sum(len(part.entries.keys) + len(part.totals.keys) for part in histograms)))
    shares = frozen(np.ascontiguousarray(pi).ravel())
    end = 0
    for part in histograms:
        end = _append_entries(part.entries, shares, room, end)
    for part in histograms:
        end = _append_totals(part.totals, room, end)
    share, count, weight = room[:, :end]
    return share, count, weight


@kernel
def _append_entries(entries: Tally, pi: Floats, terms: Floats, end: int) -> int:
    """Write a term for each entry above 1 to ``terms`` (3, room) from ``end`` on, and return the new end."""
    keys, counts, weights = entries
    place = np.uint64(end)
    for k in range(len(keys)):
        terms[SHARE, place] = pi[np.uint64(keys[k])]
        terms[COUNT, place] = counts[k]
        terms[WEIGHT, place] = weights[k]
        place += np.uint64(counts[k] > 1)
    return int(place)


@kernel
def _append_totals(totals: Tally, terms: Floats, end: int) -> int:
    """Do as :func:`_append_entries` for the rows' totals."""
    for k in range(len(totals.keys)):
        terms[SHARE, end + k] = 1.0
        terms[COUNT, end + k] = totals.counts[k]
        terms[WEIGHT, end + k] = -totals.weights[k]
    return end + len(totals.keys)
