"""Gauss rules: four weighted points that stand in for many, given the first eight power sums of those.

A rule has the same sum as the points for every polynomial up to degree 7, and so nearly the same for any smooth
function. Its nodes are the eigenvalues of the Jacobi matrix of the polynomials that are orthogonal on the points
(Golub and Welsch, Math. Comp. 23, 1969). Every innermost loop runs over rules, so that several are solved at once.
"""

from __future__ import annotations

import math

import numpy as np

from .arrays import Floats
from .jit import bare_kernel, inlined_kernel, kernel, simd_kernel

N_NODES = 4
N_MOMENTS = 2 * N_NODES

#: Rules that are solved together.
_STRIP = 64
#: An orthogonal polynomial with a smaller mean square is 0 at every point, and the rule needs no further node.
_VANISHING = 1e-13
#: Entries off the diagonal that are below this are rounding.
_DIAGONAL = 1e-14
_MAX_SWEEPS = 12


@kernel
def gauss_rules(moments: Floats) -> tuple[Floats, Floats]:
    """Return nodes and weights (n, 4) for the sums of u^0 to u^7 (n, 8) over points u in [-1, 1].

    Fewer than four distinct points come back as themselves, and the spare nodes have the weight 0.
    """
    nodes = np.empty((len(moments), N_NODES))
    weights = np.empty((len(moments), N_NODES))
    products = np.zeros((N_NODES + 1, N_MOMENTS, _STRIP))
    matrix = np.empty((N_NODES + 1, N_NODES, _STRIP))
    cosines = np.empty(_STRIP)
    sines = np.empty(_STRIP)
    for start in range(0, len(moments), _STRIP):
        strip = moments[start : start + _STRIP]
        for k in range(len(strip)):
            per_point = 1.0 / strip[k, 0]
            for power in range(N_MOMENTS):
                products[1, power, k] = strip[k, power] * per_point
        _fill_jacobi_matrices(products, matrix)
        _diagonalise(matrix, cosines, sines)
        for k in range(len(strip)):
            for node in range(N_NODES):
                nodes[start + k, node] = matrix[node, node, k]
                weights[start + k, node] = strip[k, 0] * matrix[N_NODES, node, k] ** 2
    return nodes, weights


@simd_kernel
def _fill_jacobi_matrices(products: Floats, matrix: Floats) -> None:
    """Run Chebyshev's recurrence. ``products[d + 1, p]`` is the mean of u^p times the polynomial of degree d.

    It comes with zeros for d = -1 and the moments for d = 0. ``matrix`` (5, 4, strip) gets the upper triangle of the
    Jacobi matrix, above the first row of the identity.
    """
    matrix[:] = 0.0
    matrix[N_NODES, 0] = 1.0
    is_needed = np.ones(_STRIP, np.bool_)
    ratios = np.zeros(_STRIP)
    couplings = np.zeros(_STRIP)
    for degree in range(N_NODES):
        before = products[degree]
        current = products[degree + 1]
        centres = matrix[degree, degree]
        for k in range(_STRIP):
            is_needed[k] &= current[degree, k] > _VANISHING
            ratio = current[degree + 1, k] / current[degree, k]
            # Only rounding could take either outside the range of the points.
            centres[k] = min(max(ratio - ratios[k], -1.0), 1.0) if is_needed[k] else 0.0
            ratios[k] = ratio
        if degree > 0:
            for k in range(_STRIP):
                couplings[k] = min(current[degree, k] / before[degree - 1, k], 1.0) if is_needed[k] else 0.0
                matrix[degree - 1, degree, k] = math.sqrt(couplings[k])
        for power in range(degree + 1, N_MOMENTS - degree - 1):
            following = products[degree + 2, power]
            for k in range(_STRIP):
                following[k] = current[power + 1, k] - centres[k] * current[power, k] - couplings[k] * before[power, k]


@bare_kernel
def _diagonalise(matrix: Floats, cosines: Floats, sines: Floats) -> None:
    """Apply Jacobi's rotations until the diagonal holds the eigenvalues, and the last row the weights' roots."""
    for _ in range(_MAX_SWEEPS):
        is_diagonal = True
        for p in range(N_NODES):
            for q in range(p + 1, N_NODES):
                if _is_rounding(matrix[p, q]):
                    continue
                is_diagonal = False
                _eliminate(matrix[p, p], matrix[q, q], matrix[p, q], cosines, sines)
                for r in range(N_NODES):
                    if r != p and r != q:
                        _rotate(matrix[min(r, p), max(r, p)], matrix[min(r, q), max(r, q)], cosines, sines)
                _rotate(matrix[N_NODES, p], matrix[N_NODES, q], cosines, sines)
        if is_diagonal:
            return


@inlined_kernel
def _is_rounding(entries: Floats) -> bool:
    """Say whether an entry is negligible in every matrix."""
    n_large = 0
    for k in range(_STRIP):
        n_large += abs(entries[k]) > _DIAGONAL
    return n_large == 0


@inlined_kernel
def _eliminate(first: Floats, second: Floats, between: Floats, cosines: Floats, sines: Floats) -> None:
    """Diagonalise 2 x 2 matrices by the smaller of the two angles that do so, and keep its cosine and sine."""
    for k in range(_STRIP):
        entry = between[k] if abs(between[k]) > _DIAGONAL else 0.0
        half_gap = 0.5 * (second[k] - first[k])
        radius = max(math.sqrt(half_gap * half_gap + entry * entry), _DIAGONAL)
        tangent = entry / (half_gap + math.copysign(radius, half_gap))
        cosines[k] = 1.0 / math.sqrt(1.0 + tangent * tangent)
        sines[k] = tangent * cosines[k]
        first[k] -= tangent * entry
        second[k] += tangent * entry
        between[k] = 0.0


@inlined_kernel
def _rotate(first: Floats, second: Floats, cosines: Floats, sines: Floats) -> None:
    """Turn pairs of entries in place."""
    for k in range(_STRIP):
        x = first[k]
        y = second[k]
        first[k] = cosines[k] * x - sines[k] * y
        second[k] = sines[k] * x + cosines[k] * y
