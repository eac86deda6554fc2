import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

from countwise._core.numerics.pvalues import adjust


@given(st.lists(st.floats(0, 1, allow_subnormal=False), min_size=1, max_size=40), st.sampled_from(["bh", "by"]))
def test_corrections_match_scipy(pvalues, correction):
    expected = false_discovery_control(pvalues, method=correction)
    np.testing.assert_allclose(adjust(np.array(pvalues), correction), expected, rtol=1e-12)


def test_bonferroni_multiplies_and_caps():
    assert adjust(np.array([0.01, 0.6]), "bonferroni") == pytest.approx([0.02, 1.0])
    assert len(adjust(np.empty(0), "by")) == 0
