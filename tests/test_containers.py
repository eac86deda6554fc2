"""MuData and SpatialData: the whole is refused by name, and a part works."""

from importlib.metadata import version

import numpy as np
import pytest
from packaging.version import Version

import countwise as cw
from tests.storage import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:::mudata")

ON_THE_WHOLE = [
    cw.pp.dm_residuals,
    lambda data: cw.pp.dm_pca(data, use="raw"),
    lambda data: cw.tl.dm_test(data, "group"),
    lambda data: cw.tl.dm_test(data, "group", mask="chosen"),
    lambda data: cw.tl.composition_test(data, "group", "~ group", sample_key="donor"),
    lambda data: cw.pp.dm_scores(counts(), fit_from=data),
    cw.tl.embedding_aggregation,
    cw.get.results,
    lambda data: cw.get.table_agreement(data, "group"),
    lambda data: cw.pl.time_course(data, "group"),
    *(getattr(cw.pl, name) for name in cw.pl.__all__ if name != "time_course"),
]


def counts(prefix="gene"):
    adata = cw.datasets.simulate_dm(16, 12, depth=200)
    adata.var_names = [f"{prefix}{k}" for k in range(adata.n_vars)]
    adata.obs["group"] = ["a", "b"] * 8
    adata.obsm["spatial"] = np.column_stack(np.divmod(np.arange(16.0), 4))
    return adata


def analyse(adata):
    cw.pp.dm_scores(adata)
    cw.pp.spatial_residuals(adata, n_comps=2)
    cw.tl.dm_test(adata, "group")
    return adata


def assert_analysed(adata):
    expected = analyse(counts())
    assert_same(adata.layers["dm_scores"], expected.layers["dm_scores"])
    assert_same(adata.obsm["X_spatial_residuals"], expected.obsm["X_spatial_residuals"])
    assert_same(cw.get.results(adata), cw.get.results(expected))
    assert cw.pl.volcano(adata, group="a", show=False).collections


@pytest.fixture
def mdata():
    return pytest.importorskip("mudata").MuData({"rna": counts(), "protein": counts("antibody")})


@pytest.fixture
def sdata():
    spatialdata = pytest.importorskip("spatialdata", reason="spatialdata is too large to be a test dependency")
    return spatialdata.SpatialData(tables={"spots": spatialdata.models.TableModel.parse(counts())})


@pytest.mark.parametrize("call", ON_THE_WHOLE)
def test_a_whole_mudata_gets_a_list_of_its_modalities(mdata, call):
    with pytest.raises(TypeError, match=r"whole MuData.* modalities \('rna', 'protein'\), such as mdata\['rna'\]"):
        call(mdata)


@pytest.mark.parametrize("call", ON_THE_WHOLE)
def test_a_whole_spatialdata_gets_a_list_of_its_tables(sdata, call):
    with pytest.raises(TypeError, match=r"whole SpatialData.* tables \('spots'\), such as sdata\['spots'\]"):
        call(sdata)


def test_a_modality_keeps_its_results_through_h5mu(mdata, tmp_path):
    import mudata

    if None in list(mdata["rna"].layers) and Version(version("mudata")) < Version("0.3.9"):
        pytest.skip("this mudata cannot write any file with an anndata that lists X among the layers")
    analyse(mdata["rna"])
    mdata.write(tmp_path / "both.h5mu")
    saved = mudata.read_h5mu(tmp_path / "both.h5mu")
    assert_analysed(saved["rna"])
    assert_analysed(cw.io.read_counts(tmp_path / "both.h5mu", modality="rna"))
    assert "dm_scores" not in saved["protein"].layers


def test_a_table_keeps_its_results_through_zarr(sdata, tmp_path):
    import spatialdata

    analyse(sdata["spots"])
    sdata.write(tmp_path / "slide.zarr")
    assert_analysed(spatialdata.read_zarr(tmp_path / "slide.zarr")["spots"])
