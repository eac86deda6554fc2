"""Gauss rules: four weighted points that stand in for many, given the first eight power sums of those.

A rule has the same sum as the points for every polynomial up to degree 7, and so nearly the same for any smooth
function. Its nodes are the eigenvalues of the Jacobi matrix of the polynomials that are orthogonal on the points
(the Golub-Welsch method). Many rules are solved side by side, so that the rotations vectorise: with
``np.linalg.eigh``, ``dm_residuals`` takes 2 to 4 times as long on bulk counts.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Floats
from .jit import bare_kernel, inlined_kernel
from .jit.vectors import allocate

N_NODES = 4
N_MOMENTS = 2 * N_NODES

#: Rules that are solved together.
_STRIP = 128
#: An orthogonal polynomial with a smaller mean square is 0 at every point, and the rule needs no further node.
_VANISHING = 1e-13
#: Entries off the diagonal that are below this are rounding.
_DIAGONAL = 1e-14
_MAX_SWEEPS = 12


def fill_gauss_rules(moments: Floats, nodes: Floats, weights: Floats) -> None:
    """Set nodes and weights (n, 4), given the sums of u^0 to u^7 (n, 8) over points u in [-1, 1].

    Fewer than four distinct points come back as themselves, and the spare nodes have the weight 0.
    """
    shapes = ((N_NODES + 1, N_MOMENTS), (N_NODES + 1, N_NODES), (2,))
    buffers = [allocate(math.prod(shape), _STRIP, np.float64).reshape(*shape, _STRIP) for shape in shapes]
    _fill_rules(moments, *buffers, nodes, weights)


@bare_kernel
def _fill_rules(
    moments: Floats, products: Floats, matrix: Floats, spare: Floats, nodes: Floats, weights: Floats
) -> None:
    """Solve the rules a strip at a time, in three buffers whose last axis runs over the strip.

    ``products[d + 1, p]`` is the mean of u^p times the orthogonal polynomial of degree d, which is 0 for d = -1.
    ``matrix`` (5, 4) is the upper triangle of the Jacobi matrix, above what starts as the first row of the identity.
    ``spare`` holds two numbers for each rule.
    """
    for start in range(0, len(moments), _STRIP):
        strip = moments[start : start + _STRIP]
        for k in range(len(strip)):
            per_point = 1.0 / strip[k, 0]
            for power in range(N_MOMENTS):
                products[1, power, k] = strip[k, power] * per_point
        _fill_jacobi_matrices(products, matrix, spare[0])
        _diagonalise(matrix, spare[0], spare[1])
        for k in range(len(strip)):
            for node in range(N_NODES):
                root = matrix[N_NODES, node, k]
                nodes[start + k, node] = matrix[node, node, k]
                weights[start + k, node] = strip[k, 0] * root * root


@bare_kernel
def _fill_jacobi_matrices(products: Floats, matrix: Floats, ratios: Floats) -> None:
    """Run Chebyshev's recurrence from the moments, which are the products of degree 0."""
    for row in range(N_NODES + 1):
        for column in range(N_NODES):
            for k in range(len(ratios)):
                matrix[row, column, k] = row == N_NODES and column == 0
    for degree in range(N_NODES):
        before = products[degree]
        current = products[degree + 1]
        following = products[min(degree + 2, N_NODES)]
        for k in range(len(ratios)):
            is_needed = current[degree, k] > _VANISHING
            ratio = current[degree + 1, k] / current[degree, k] if is_needed else 0.0
            # Only rounding could take the centre or the coupling outside the range of the points.
            centre = min(max(ratio - ratios[k] if degree else ratio, -1.0), 1.0) if is_needed else 0.0
            coupling = min(current[degree, k] / before[degree - 1, k], 1.0) if is_needed and degree else 0.0
            ratios[k] = ratio
            matrix[degree, degree, k] = centre
            if degree:
                matrix[degree - 1, degree, k] = math.sqrt(coupling)
            for power in range(degree + 1, N_MOMENTS - degree - 1):
                product = current[power + 1, k] - centre * current[power, k] - coupling * before[power, k]
                following[power, k] = product if is_needed else 0.0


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
    for k in range(len(entries)):
        n_large += abs(entries[k]) > _DIAGONAL
    return n_large == 0


@inlined_kernel
def _eliminate(first: Floats, second: Floats, between: Floats, cosines: Floats, sines: Floats) -> None:
    """Diagonalise 2 x 2 matrices by the smaller of the two angles that do so, and keep its cosine and sine."""
    for k in range(len(sines)):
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
    for k in range(len(sines)):
        x = first[k]
        y = second[k]
        first[k] = cosines[k] * x - sines[k] * y
        second[k] = sines[k] * x + cosines[k] * y
