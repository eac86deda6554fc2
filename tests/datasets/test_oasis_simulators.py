import numpy as np
import pytest

import countwise as cw
from tests.storage import assert_same


def test_strains_carry_their_alleles_and_errors_differ_by_one_base():
    adata = cw.datasets.simulate_strains(20, 30, error_rate=0.05)
    var, counts = adata.var, adata.X.toarray()
    assert adata.var_names.is_unique
    assert var.groupby("marks", observed=True)["anchor"].nunique().to_dict() == {
        "strain": 6,
        "substrain": 3,
        "none": 21,
    }
    assert counts[:, var["allele"] == "error"].sum() / counts.sum() == pytest.approx(0.05, rel=0.1)
    for marks, carriers in (("strain", adata.obs["strain"] == "B"), ("substrain", adata.obs["substrain"] == "B.2")):
        variants = counts[:, (var["marks"] == marks) & (var["allele"] == "variant")]
        assert variants.any(axis=1).tolist() == carriers.tolist()
    own = var[var["anchor"] == var["anchor"][var["marks"] == "none"].iloc[0]]
    bases = np.array([list(target) for target in own["target"]])
    assert (bases != bases[own["allele"] == "reference"]).sum(axis=1).tolist() == (own["allele"] == "error").tolist()


@pytest.mark.parametrize("background", ["uniform", "random"])
def test_planted_groups_have_the_stated_means(background):
    adata = cw.datasets.simulate_planted(6, 4, n_groups=3, noise=0.4, background=background, n_tables=2000)
    expected = 20 * (0.1 + 0.6 * np.eye(4)[adata.obs["group"].cat.codes])
    np.testing.assert_allclose(adata.X.toarray().reshape(6, 2000, 4).mean(axis=1), expected, rtol=0.07)
    assert adata.var["table"].value_counts().eq(4).all()


@pytest.mark.parametrize(("theta", "expected"), [(None, [1.75, 1.02]), (0, [1, 1]), (2, [3, 3])])
def test_negative_binomial_noise_has_the_stated_variance(theta, expected):
    counts = cw.datasets.simulate_negative_binomial(20000, 2, depth=404, pi=[1, 100], theta=theta).X.toarray()
    np.testing.assert_allclose(counts.var(axis=0) / [4, 400], expected, rtol=0.05)


def test_corruption_moves_a_sample_by_at_most_twice_the_noise():
    shares = cw.datasets.simulate_corrupted(depth=1e7, noise=0.1).X.toarray() / 1e7
    distances = np.abs(shares - 1 / 20).sum(axis=1)
    assert 0.02 < distances.min() < distances.max() < 0.2


def test_unique_samples_favour_their_own_feature():
    shares = cw.datasets.simulate_unique(5, depth=1e6).X.toarray() / 1e6
    np.testing.assert_allclose(shares, 0.1 + 0.5 * np.eye(5), atol=0.005)


@pytest.mark.parametrize("name", ["strains", "planted", "negative_binomial", "corrupted", "unique"])
def test_a_seed_repeats(name):
    simulate = getattr(cw.datasets, f"simulate_{name}")
    assert_same(simulate(8, rng=3), simulate(8, rng=3))
    assert simulate(8, rng=3).X.sum() != simulate(8, rng=4).X.sum()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("strains", {"strain_fraction": 0.95}),
        ("planted", {"n_groups": 11}),
        ("planted", {"depth": 2.5, "fixed_depth": True}),
        ("negative_binomial", {"theta": -1}),
        ("corrupted", {"depth": 0}),
        ("unique", {"noise": 2}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        getattr(cw.datasets, f"simulate_{name}")(**options)
