import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

from countwise._core.numerics.pvalues import adjust, rising_order


@given(st.lists(st.floats(0, 1, allow_subnormal=False), min_size=1, max_size=40), st.sampled_from(["bh", "by"]))
def test_corrections_match_scipy(pvalues, correction):
    expected = false_discovery_control(pvalues, method=correction)
    np.testing.assert_allclose(adjust(np.array(pvalues), correction), expected, rtol=1e-12)


def test_bonferroni_multiplies_and_caps():
    assert adjust(np.array([0.01, 0.6]), "bonferroni") == pytest.approx([0.02, 1.0])
    assert len(adjust(np.empty(0), "by")) == 0


#: Ties, and neighbours that differ only in their last bits.
CLOSE = st.sampled_from([0.0, -0.0, 5e-324, -5e-324, 1.0, 1.0 + 2**-52, -1.0, -1.0 - 2**-52, np.inf, np.nan, -np.nan])


@given(st.lists(CLOSE | st.floats()), st.integers(1, 40))
def test_the_order_is_that_of_a_stable_sort(values, repeats):
    values = np.tile(np.array(values, np.float64), repeats)
    assert rising_order(values).tolist() == np.argsort(values, kind="stable").tolist()
