"""The branch-free listing, against numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countwise._core.numerics.jit.vectors import list_above


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32, np.int64])
@given(st.lists(st.sampled_from([0, 1, 4, 5, 2**31 - 1]), max_size=70), st.integers(1, 5), st.integers(0, 7))
def test_the_larger_values_are_listed(dtype, values, repeats, skipped):
    values = np.tile(np.array(values, dtype), repeats)[skipped:]
    places = np.full(len(values) + 8, 9999, np.uint32)
    n_listed = list_above(values, np.float32(4), places[: len(values)])
    assert places[:n_listed].tolist() == np.flatnonzero(values > 4).tolist()
    assert (places[len(values) :] == 9999).all()


def test_every_pattern_of_a_run_is_listed():
    values = np.unpackbits(np.arange(256, dtype=np.uint8)).astype(np.float32)
    places = np.empty(len(values), np.uint32)
    np.testing.assert_array_equal(places[: list_above(values, np.float32(0), places)], np.flatnonzero(values))
