"""Counts reduced to all that the likelihood depends on.

That is how often each feature has each count and how often each row total occurs. The size of both is set by
the range of the values, not by the number of rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats
from ..._core.jit import kernel
from ..._core.lanes import sum_log_factorials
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

    def beside(self, other: Histogram) -> Histogram:
        """Append another histogram of one batch. An entry may then be listed twice, which no sum minds."""
        entries = Tally.joined([self.entries, other.entries])
        return Histogram(entries, Tally.joined([self.totals, other.totals]), self.feature_totals + other.feature_totals)

    def without(self, batch: int) -> Histogram:
        """Leave a batch empty."""
        is_kept = np.arange(len(self.feature_totals)) != batch
        kept_entries = is_kept[self.entries.keys // self.feature_totals.shape[1]]
        entries = Tally(*(array[kept_entries] for array in self.entries))
        totals = Tally(*(array[is_kept[self.totals.keys]] for array in self.totals))
        return Histogram(entries, totals, self.feature_totals * is_kept[:, None])

    def terms(self, pi: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the shares, counts and weights that `_core.concentration` takes, for the composition ``pi``."""
        n_entries = len(self.entries.keys)
        terms = np.empty((3, n_entries + len(self.totals.keys)))
        end = _fill_terms(self.entries, np.array(pi).ravel(), terms)
        share, count, weight = terms[:, : end + len(self.totals.keys)]
        share[end:] = 1.0
        count[end:] = self.totals.counts
        weight[end:] = -self.totals.weights
        return share, count, weight

    def multinomial_log_likelihood(self, pi: Floats) -> float:
        """Return the log-likelihood at alpha0 = infinity, with the multinomial coefficients."""
        totals = self.feature_totals
        seen = totals > 0
        coefficients = sum_log_factorials(*self.totals[1:]) - sum_log_factorials(*self.entries[1:])
        return float((totals[seen] * np.log(pi.reshape(totals.shape)[seen])).sum() + coefficients)


@kernel
def _fill_terms(entries: Tally, pi: Floats, terms: Floats) -> int:
    """Write the share, count and weight of each entry above 1 to ``terms`` (3, room), and return their number."""
    keys, counts, weights = entries
    share = terms[0]
    count = terms[1]
    weight = terms[2]
    n_terms = np.uint64(0)
    for k in range(len(keys)):
        share[n_terms] = pi[np.uint64(keys[k])]
        count[n_terms] = counts[k]
        weight[n_terms] = weights[k]
        n_terms += np.uint64(counts[k] > 1)
    return int(n_terms)
