"""What a fitted model makes of each entry of a block.

Both transforms part into a factor for the row and a factor for the feature. Small counts, which are most of a
sparse matrix, take them from tables; the rest are computed directly.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.block import Block
from ..._core.jit import kernel
from ..._core.special import deviance_term, log_rising_excess, scaled_digamma_rise, signed_root

#: Every feature has a table for the counts up to `_SHALLOW`, and the most abundant ones up to `_DEEP`.
_SHALLOW = 4
_DEEP = 48
_DEEP_FEATURES = 2048


class _Tables:
    """A model with ``pi`` (n_batches, n_features), all positive. Rows name their batch by ``codes``."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        self.alpha0, self.pi = alpha0, np.array(pi, np.float64, order="C")

    def _arguments(self, block: Block, codes: Ints | None) -> tuple[object, ...]:
        codes = np.zeros(block.n_rows, np.int64) if codes is None else codes
        return *block.arrays, block.row_totals(), frozen(codes), self.alpha0, frozen(self.pi)


class Contrast(_Tables):
    """The contrast c = sum over m < x of log((alpha0 x / n + m) / (alpha0 pi + m)), or with ``root`` the residual."""

    def __init__(self, alpha0: float, pi: Floats, *, root: bool) -> None:
        super().__init__(alpha0, pi)
        self.root = root
        abundant = np.argsort(-self.pi.sum(axis=0))[:_DEEP_FEATURES]
        self.deep_place = np.full(self.pi.shape[1], -1, np.int32)
        self.deep_place[abundant] = np.arange(len(abundant))
        self.shallow, self.deep = self._log_rising(self.pi, _SHALLOW), self._log_rising(self.pi[:, abundant], _DEEP)

    def _log_rising(self, pi: Floats, depth: int) -> Floats:
        """Tabulate the sum over m < x of log(pi + m / alpha0) as (n_batches, x - 1, feature)."""
        return np.cumsum(np.log(pi[:, None, :] + np.arange(depth)[:, None] / self.alpha0), axis=1)

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        tables = map(frozen, (self.shallow, self.deep, self.deep_place))
        _fill_contrasts(*self._arguments(block, codes), *tables, self.root, out)


class Score(_Tables):
    """The score s = b g / (w sqrt(alpha0 (b + 1)))."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        super().__init__(alpha0, pi)
        steps = 1 / (1 + np.arange(_SHALLOW)[:, None] / alpha0 / self.pi[:, None, :])
        self.shallow = np.cumsum(steps, axis=1) / np.sqrt(self.pi[:, None, :] + 1 / alpha0)

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        _fill_scores(*self._arguments(block, codes), frozen(self.shallow), out)


class LogProbability(_Tables):
    """The log-probability of each row given its total, with the multinomial coefficient."""

    def of_rows(self, block: Block, codes: Ints | None = None) -> Floats:
        """Return one value a row."""
        out = np.empty(block.n_rows)
        _fill_log_probabilities(*self._arguments(block, codes), out)
        return out


@kernel
def _row_log_rising(count: int, total: float, inverse_alpha0: float) -> float:
    """Return the sum over m < count of log(count / total + m / alpha0)."""
    share, product, result = count / total, 1.0, 0.0
    for m in range(count):
        product *= share + m * inverse_alpha0
        if not 1e-200 < product < 1e200:
            result, product = result + math.log(product), 1.0
    return result + math.log(product)


@kernel
def _fill_contrasts(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    totals: Ints,
    codes: Ints,
    alpha0: float,
    pi: Floats,
    shallow: Floats,
    deep: Floats,
    deep_place: Indices,
    root: bool,
    out: Array,
) -> None:
    longest = 0
    for row in range(len(totals)):
        longest = max(longest, indptr[row + 1] - indptr[row])
    contrasts, later = np.empty(longest), np.empty(longest + 1, np.uint32)
    row_terms, known_for = np.empty(_DEEP + 1), np.full(_DEEP + 1, -1)
    for row in range(len(totals)):
        first, last, total = indptr[row], indptr[row + 1], float(totals[row])
        if first == last:
            continue
        columns, counts, target = indices[first:last], data[first:last], out[first:last]
        feature_terms, batch = shallow[codes[row]], codes[row]
        for count in range(1, _SHALLOW + 1):
            row_terms[count] = _row_log_rising(count, total, 1.0 / alpha0)
        # No branch on the count here: the few large ones are noted, and put right afterwards.
        n_later = np.uint64(0)
        for k in range(len(counts)):
            level = np.uint64(min(counts[k], _SHALLOW))
            contrasts[k] = row_terms[level] - feature_terms[level - np.uint64(1), np.uint32(columns[k])]
            later[n_later] = k
            n_later += np.uint64(counts[k] > _SHALLOW)
        for k in later[:n_later]:
            count, place = counts[k], deep_place[columns[k]]
            if count <= _DEEP and place >= 0:
                if known_for[count] != row:
                    row_terms[count], known_for[count] = _row_log_rising(count, total, 1.0 / alpha0), row
                contrasts[k] = row_terms[count] - deep[batch, count - 1, place]
            else:
                contrasts[k] = deviance_term(float(count), count / total, pi[batch, columns[k]], alpha0)
        for k in range(len(counts)):
            target[k] = signed_root(contrasts[k]) if root else contrasts[k]


@kernel
def _fill_scores(
    indptr: Ints,
    indices: Indices,
    data: Ints,
    totals: Ints,
    codes: Ints,
    alpha0: float,
    pi: Floats,
    shallow: Floats,
    out: Array,
) -> None:
    for row in range(len(totals)):
        scale = 1.0 / max(scaled_digamma_rise(alpha0, float(totals[row])), 1.0)
        first, last, feature_terms = indptr[row], indptr[row + 1], shallow[codes[row]]
        columns, counts, target = indices[first:last], data[first:last], out[first:last]
        for k in range(len(counts)):
            if counts[k] <= _SHALLOW:
                target[k] = scale * feature_terms[np.uint64(counts[k] - 1), np.uint32(columns[k])]
            else:
                share = pi[codes[row], columns[k]]
                rise = scaled_digamma_rise(alpha0 * share, float(counts[k]))
                target[k] = scale * rise / math.sqrt(share + 1.0 / alpha0)


@kernel
def _fill_log_probabilities(
    indptr: Ints, indices: Indices, data: Ints, totals: Ints, codes: Ints, alpha0: float, pi: Floats, out: Floats
) -> None:
    for row in range(len(totals)):
        value = math.lgamma(totals[row] + 1.0) - log_rising_excess(alpha0, float(totals[row]))
        for k in range(indptr[row], indptr[row + 1]):
            count, share = float(data[k]), pi[codes[row], indices[k]]
            value += count * math.log(share)
            if count > 1.0:
                value += log_rising_excess(alpha0 * share, count) - math.lgamma(count + 1.0)
        out[row] = value
