import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from countwise._core.results import falling_order


@given(st.lists(st.sampled_from([0.0, -0.0, 1.0, np.inf]) | st.floats(allow_nan=False)), st.integers(1, 40))
def test_the_falling_order_keeps_ties_as_they_are_listed(scores, repeats):
    scores = np.tile(np.array(scores, np.float64), repeats)
    assert falling_order(scores).tolist() == sorted(range(len(scores)), key=lambda place: -scores[place])
