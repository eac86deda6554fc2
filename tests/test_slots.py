import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from countwise import _slots
from countwise._core.design.labels import Labels
from tests.storage import assert_same, out_of_core


@pytest.fixture
def adata():
    return cw.datasets.simulate_dm(6, 4, depth=20)


def test_a_write_that_fails_half_way_is_undone(adata):
    adata.obs["kept"] = pd.Categorical(list("abcabc"))
    before = adata.copy()
    with pytest.raises(ValueError, match="shape"):
        _slots.write(adata, copy=False, obs={"kept": np.zeros(6)}, uns={"new": 1}, obsm={"bad": np.zeros((2, 2))})
    assert_same(adata, before)


def test_accessors_name_layers():
    accessors = pytest.importorskip("anndata.acc").A
    assert _slots.source_of(None, accessors.X) == ("X", "")
    assert _slots.source_of(None, accessors.layers["a.b"][:, :]) == ("layers", "a.b")
    assert _slots.source_of(None, accessors.obsm["protein"]) == ("obsm", "protein")
    for other in (accessors.obs["total"], accessors.varm["PCs"], accessors.X[:, "CD3E"], accessors.layers):
        with pytest.raises(ValueError, match="use must be"):
            _slots.source_of(None, other)


def test_an_accessor_of_the_wrong_kind_is_refused_even_if_the_name_exists(adata):
    accessors = pytest.importorskip("anndata.acc").A
    adata.obs["lane"] = adata.var["lane"] = "a"
    for wrong in (accessors.var["lane"], accessors.obs.index, accessors.obsm["m"][:, 0]):
        with pytest.raises(ValueError, match=r"batch_key takes an accessor such as A\.obs"):
            cw.pp.dm_residuals(adata, batch_key=wrong)
    cw.pp.dm_residuals(adata, batch_key=accessors.obs["lane"], out=accessors.layers["mine"])
    assert adata.uns["mine"]["params"]["batch_key"] == "lane"


def test_a_column_whose_name_looks_like_a_place_is_still_found(adata):
    adata.obs["obs.lane"] = list("aaabbb")
    adata.obs["lane"] = list("xyzxyz")
    cw.pp.dm_residuals(adata, batch_key="obs.lane")
    assert list(adata.uns["dm_residuals"]["batches"]) == ["a", "b"]


def test_out_writes_x_or_obsm_but_never_over_the_counts(adata, tmp_path):
    expected = cw.pp.dm_scores(adata, out=True)
    with pytest.raises(ValueError, match="would overwrite the counts"):
        cw.pp.dm_scores(adata, out="X")
    with pytest.raises(ValueError, match="out or key_added"):
        cw.pp.dm_scores(adata, out="layers.a", key_added="b")
    adata.obsm["dm_scores"] = adata.layers["counts"] = adata.X.copy()
    with pytest.raises(ValueError, match="would overwrite the counts"):
        cw.pp.dm_scores(adata, use="obsm.dm_scores")
    with pytest.raises(ValueError, match="would change the file"):
        cw.pp.dm_scores(out_of_core(adata, "backed_csr", tmp_path), layer="counts", out="X")
    cw.pp.dm_scores(adata, out="obsm.scores")
    cw.pp.dm_scores(adata, layer="counts", out="X")
    assert_same(adata.obsm["scores"], expected)
    assert_same(adata.X, expected)
    assert not {"scores", "dm_scores"} & set(adata.layers)


def test_a_view_of_a_backed_object_can_return_its_result(adata, tmp_path):
    view = out_of_core(adata, "backed_csr", tmp_path)[:4]
    assert_same(cw.pp.dm_scores(view, out=True), cw.pp.dm_scores(adata[:4], out=True))


def test_the_error_says_where_the_counts_are(adata):
    adata.layers["logged"] = adata.X.log1p()
    with pytest.raises(ValueError, match="pass layer=None"):
        cw.pp.dm_residuals(adata, layer="logged")
    adata.raw = adata.copy()
    adata.X = adata.X.log1p()
    with pytest.raises(ValueError, match="pass use='raw'"):
        cw.pp.dm_residuals(adata)
    with pytest.raises(ValueError, match=r"adata\.X is empty"):
        cw.pp.dm_residuals(ad.AnnData(layers={"counts": adata.raw.X}))
    with pytest.raises(TypeError, match="needs an AnnData"):
        cw.pp.dm_residuals(adata.X)


def test_a_backed_object_cannot_be_copied(adata, tmp_path):
    with pytest.raises(ValueError, match="to_memory"):
        cw.pp.dm_residuals(out_of_core(adata, "backed_csr", tmp_path), copy=True)


def test_a_newer_format_is_refused_with_the_cure(adata):
    cw.pp.dm_residuals(adata)
    adata.uns["dm_residuals"]["format_version"] = 2
    with pytest.raises(ValueError, match="Upgrade countwise"):
        cw.pp.dm_scores(adata, fit_from=adata)


@pytest.mark.parametrize("mask", [[0, 1, 0, 1], [True], [False] * 4, "pi"])
def test_unusable_masks_are_refused(adata, mask):
    with pytest.raises(ValueError, match="mask_var"):
        _slots.read_mask(adata, mask)


def test_labels_of_any_type_can_be_named():
    assert Labels.of([2.0, np.nan, 1.0], "x").code(2, "group") == 1
    assert Labels.of([True, False], "x").code(True, "group") == 1
    assert Labels.of(np.array([1, "1", "b"], object), "x").codes.tolist() == [0, 0, 1]


def test_whole_numbers_are_one_label_as_integers_floats_or_text(adata):
    assert Labels.of([2.0, np.nan, 1.0], "x").code("2", "group") == 1
    assert Labels.of([2, 1], "x").code(2.0, "group") == 1
    assert Labels.of(["1", "1.0"], "x").code("1.0", "group") == 1
    adata.obs["lane"] = [1, 2] * 3
    fitted = cw.pp.dm_residuals(adata, batch_key="lane", copy=True)
    adata.obs["lane"] = [1, 2, 1, 2, 1, np.nan]
    cw.pp.dm_residuals(adata, batch_key="lane", fit_from=fitted)
    assert_same(adata.layers["dm_residuals"][:5], fitted.layers["dm_residuals"][:5], 1e-6)


def test_a_mask_indexed_by_names_is_matched_by_name(adata):
    mask = pd.Series([True, False, False, False], adata.var_names)
    assert _slots.read_mask(adata, mask[::-1]).tolist() == mask.tolist()
    assert _slots.read_mask(adata, mask.reset_index(drop=True)).tolist() == mask.tolist()


def test_a_repeated_column_is_named(adata):
    adata.obs = pd.DataFrame(np.zeros((6, 2)), adata.obs_names, ["lane", "lane"])
    with pytest.raises(ValueError, match="batch_key='lane' names 2 columns"):
        cw.pp.dm_residuals(adata, batch_key="lane")


def test_lazy_annotations_keep_their_categories(adata, tmp_path):
    pytest.importorskip("xarray")
    adata.obs["lane"] = pd.Categorical(["z", "a", None] * 2, ["z", "a"])
    adata.write_h5ad(tmp_path / "in.h5ad")
    lazy = ad.experimental.read_lazy(tmp_path / "in.h5ad")
    assert _slots.read_labels(lazy, "obs", "lane", "groupby").codes.tolist() == [0, 1, -1] * 2


@pytest.mark.parametrize("copy", [False, True])
def test_duplicate_names_in_a_view_raise_no_new_warning(adata, copy):
    with warnings.catch_warnings(action="ignore"):
        adata.var_names, adata.obs_names = ["gene"] * 4, ["cell"] * 6
        view = adata[:4]
    with warnings.catch_warnings(action="error"):
        result = cw.pp.dm_residuals(view, copy=copy)
    assert "dm_residuals" in (result if copy else view).layers
    assert "dm_residuals" not in adata.layers


@pytest.mark.parametrize("key", ["a\\b", "a\0b", "zarr.json", ".zattrs", ".zarray", "_index"])
def test_a_key_that_could_not_be_saved_is_refused(adata, key):
    before = adata.copy()
    with pytest.raises(ValueError, match="key_added"):
        cw.pp.dm_residuals(adata, key_added=key)
    assert_same(adata, before)
