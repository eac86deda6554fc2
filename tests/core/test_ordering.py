import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from countwise._core.numerics.ordering import rising_order

#: Ties, and neighbours that differ only in their last bits.
CLOSE = st.sampled_from([0.0, -0.0, 5e-324, -5e-324, 1.0, 1.0 + 2**-52, -1.0, -1.0 - 2**-52, np.inf, np.nan, -np.nan])


@given(st.lists(CLOSE | st.floats()), st.integers(1, 40))
def test_the_order_is_that_of_a_stable_sort(values, repeats):
    values = np.tile(np.array(values, np.float64), repeats)
    assert rising_order(values).tolist() == np.argsort(values, kind="stable").tolist()
