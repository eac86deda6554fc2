"""Random streams for kernels, keyed by what is drawn and never by the thread that draws it.

A stream's state is one uint64 (SplitMix64). Every draw takes a state and returns the next state with the value.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from ..arrays import Seed
from .jit import kernel

State: TypeAlias = np.uint64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def draw_seed(rng: Seed) -> State:
    """Turn anything that :func:`numpy.random.default_rng` takes into the root of a family of streams."""
    return np.random.default_rng(rng).integers(1 << 64, dtype=np.uint64)


@kernel
def _mix(z: State) -> State:
    """Scramble a word, one to one."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def branch(state: State, key: int) -> State:
    """Return the stream that ``key`` (a table, a row, a split) names under ``state``. Calls nest."""
    return _mix(state ^ _mix((np.uint64(key) + np.uint64(1)) * _GOLDEN))


@kernel
def bits(state: State) -> tuple[State, np.uint64]:
    """Draw 64 random bits."""
    state = state + _GOLDEN
    return state, _mix(state)


@kernel
def uniform(state: State) -> tuple[State, float]:
    """Draw from the open interval (0, 1)."""
    state, word = bits(state)
    return state, (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def below(state: State, n: int) -> tuple[State, int]:
    """Draw an integer from 0 to ``n`` - 1."""
    state, u = uniform(state)
    return state, int(u * n)


@kernel
def normal(state: State) -> tuple[State, float]:
    """Draw a standard normal (Marsaglia's polar method)."""
    while True:
        state, u = uniform(state)
        state, v = uniform(state)
        u = 2.0 * u - 1.0
        v = 2.0 * v - 1.0
        radius = u * u + v * v
        if radius < 1.0:
            return state, u * math.sqrt(-2.0 * math.log(radius) / radius)


@kernel
def log_gamma_variate(state: State, shape: float) -> tuple[State, float]:
    """Draw the logarithm of a gamma variate (Marsaglia and Tsang 2000), which survives tiny shapes."""
    boost = 0.0
    if shape < 1.0:
        state, u = uniform(state)
        boost = math.log(u) / shape
        shape = shape + 1.0
    d = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * d)
    while True:
        state, z = normal(state)
        root = 1.0 + spread * z
        if root > 0.0:
            cube = root * root * root
            state, u = uniform(state)
            if u < 1.0 - 0.0331 * z**4 or math.log(u) < 0.5 * z * z + d * (1.0 - cube + math.log(cube)):
                return state, math.log(d * cube) + boost


@kernel
def beta(state: State, a: float, b: float) -> tuple[State, float]:
    """Draw from Beta(a, b)."""
    state, log_a = log_gamma_variate(state, a)
    state, log_b = log_gamma_variate(state, b)
    return state, 1.0 / (1.0 + math.exp(min(log_b - log_a, 700.0)))


@kernel
def _binomial_by_inversion(state: State, n: int, p: float) -> tuple[State, int]:
    """Walk up the distribution function, for n p < 10."""
    state, u = uniform(state)
    odds = p / (1.0 - p)
    mass = math.exp(n * math.log1p(-p))
    k = 0
    while u > mass > 0.0 and k < n:
        u -= mass
        mass *= odds * (n - k) / (k + 1)
        k += 1
    return state, k


@kernel
def _binomial_by_rejection(state: State, n: int, p: float) -> tuple[State, int]:
    """Use Hoermann's (1993) transformed rejection with squeeze, for n p >= 10."""
    spread = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        state, u = uniform(state)
        state, v = uniform(state)
        edge = 0.5 - abs(u - 0.5)
        place = (2.0 * a / edge + b) * (u - 0.5) + n * p + 0.5
        if place < 0.0 or place >= n + 1.0:
            continue
        k = int(place)
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return state, k
        mode = int((n + 1) * p)
        log_ratio = math.lgamma(mode + 1.0) - math.lgamma(k + 1.0) + (k - mode) * math.log(p / (1.0 - p))
        log_ratio += math.lgamma(n - mode + 1.0) - math.lgamma(n - k + 1.0)
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= log_ratio:
            return state, k


@kernel
def binomial(state: State, n: int, p: float) -> tuple[State, int]:
    """Draw from Binomial(n, p), in time that does not grow with n."""
    if n <= 16:
        k = 0
        for _ in range(n):
            state, u = uniform(state)
            k += u < p
        return state, k
    rare = min(p, 1.0 - p)
    if n * rare < 10.0:
        state, k = _binomial_by_inversion(state, n, rare)
    else:
        state, k = _binomial_by_rejection(state, n, rare)
    return state, k if p <= 0.5 else n - k


@kernel
def polya(state: State, n: int, fraction: float, mass: float) -> tuple[State, int]:
    """Draw from BetaBinomial(n, fraction mass, (1 - fraction) mass); the binomial at mass = inf."""
    if mass > 1e18:
        return binomial(state, n, fraction)
    if n <= 24:
        k = 0
        for drawn in range(n):
            state, u = uniform(state)
            k += u * (mass + drawn) < fraction * mass + k
        return state, k
    state, p = beta(state, fraction * mass, (1.0 - fraction) * mass)
    return binomial(state, n, p)
