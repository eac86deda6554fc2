import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.shared import real_data
from tests.storage import assert_same, round_trip

TYPES = ["B", "CD4/CD8", "DC", "Mono", "NK", "Plasma"]


def table(seed=1, n_each=6, fold=4):
    """Cells of each type in each mouse. Infection multiplies the commonest type."""
    rng = np.random.default_rng(seed)
    means = np.tile([40.0, 200, 20, 80, 30, 10], (2 * n_each, 1))
    means[n_each:, 1] *= fold
    obs = pd.DataFrame(
        {"state": np.repeat(["healthy", "infected"], n_each)}, index=[f"m{k:02}" for k in range(2 * n_each)]
    )
    return ad.AnnData(rng.negative_binomial(30, 30 / (30 + means)), obs=obs, var=pd.DataFrame(index=TYPES))


def run(adata, groupby=None, **options):
    cw.tl.composition_test(adata, groupby, "~ state", **options)
    return adata.uns["composition_test"]["results"].set_index("feature")


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_cells_with_no_matrix_give_the_result_of_their_table(suffix, tmp_path):
    summed = table()
    mice, types = (np.repeat(index.ravel(), summed.X.ravel()) for index in np.indices(summed.shape))
    obs = summed.obs.iloc[mice].reset_index(names="mouse").assign(type=np.array(TYPES)[types]).rename(index=str)
    cells = ad.AnnData(obs=obs)
    assert_same(run(cells, "type", sample_key="mouse"), run(summed), 1e-6)
    entry = round_trip(cells, tmp_path, suffix).uns["composition_test"]
    np.testing.assert_array_equal(entry["counts"], summed.X)
    assert (list(entry["types"]), list(entry["replicates"]["sample"])) == (TYPES, list(summed.obs_names))


@pytest.mark.parametrize("reference", [None, "Mono", ["B", "NK"]])
def test_one_type_that_grows_does_not_make_the_others_fall(reference):
    found = run(table(), reference=reference)
    assert found.index[found["pvalue_adj"] < 0.05].tolist() == ["CD4/CD8"]
    assert found.loc["CD4/CD8", "log2_fold_change"] == pytest.approx(2, abs=0.4)
    assert found["tested"].sum() == 6 - (reference == "Mono")
    assert (run(table(), reference="total")["pvalue_adj"] < 0.05).sum() > 4


@pytest.mark.compiled
def test_level():
    studies = ad.concat([table(seed, 4, 1) for seed in range(100)], label="study", index_unique="-")
    least = run(studies, within="study").groupby("within", observed=True)["pvalue_adj"].min()
    assert len(least) == 100
    assert (least <= 0.05).mean() <= 0.08


@pytest.mark.compiled
@pytest.mark.parametrize(("infection", "expected"), [("Salm", "Enterocyte"), ("H.poly.Day10", "Tuft")])
def test_infections_of_the_gut(infection, expected):
    adata = real_data("haber_composition")
    cw.tl.composition_test(adata, None, "~ condition", contrast=("condition", infection, "Control"))
    found = adata.uns["composition_test"]["results"].query("pvalue_adj <= 0.1 and log2_fold_change > 0")
    assert found["feature"].tolist() == [expected]


def test_bad_input():
    with pytest.raises(TypeError, match="needs a design"):
        cw.tl.composition_test(table(), "state")
    with pytest.raises(ValueError, match="pass sample_key"):
        run(table(), "state")
    with pytest.raises(ValueError, match="Did you mean 'Mono'"):
        run(table(), reference="Mon")
