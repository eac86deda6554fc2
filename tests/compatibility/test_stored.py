from collections.abc import Mapping
from pathlib import Path

import anndata as ad
import pandas as pd
import pytest
import scanpy as sc

import countwise as cw
from tests.compatibility.results import every_result
from tests.storage import assert_same, round_trip

RELEASED = sorted(Path(__file__).parent.glob("format-*.h5ad"))
NEED_OPTIONS = {
    "embedding",
    "volcano",
    "features",
    "ranks",
    "composition",
    "tree",
    "discoveries",
    "time_course",
    "sets",
    "cluster_tree",
}
PLOTS = [
    *((name, {}) for name in cw.pl.__all__ if name not in NEED_OPTIONS),
    *(
        (name, options)
        for name in ("volcano", "features", "ranks")
        for options in ({"key": "clipper"}, {"key": "dm_test", "group": "a/1"})
    ),
    *(
        ("pvalue_ecdf", {"key": key})
        for key in ("dm_test", "dm_evalues", "exchangeability", "oasis_iter", "counts_aggregation")
    ),
    *(
        ("embedding", {"basis": basis, "color": "batch"})
        for basis in ("embedding_aggregation", "counts_aggregation", "oasis_iter", "spatial_residuals")
    ),
    ("oasis_table", {"key": "within"}),
]


@pytest.fixture(scope="module", params=RELEASED, ids=lambda path: path.name)
def stored(request):
    return ad.read_h5ad(request.param)


@pytest.fixture(scope="module")
def fresh():
    return every_result()


def fields(value, path=""):
    """The path of every entry and column."""
    if isinstance(value, ad.AnnData):
        value = {slot: getattr(value, slot) for slot in ("obs", "var", "layers", "obsm", "varm", "uns")}
    children = value.items() if isinstance(value, Mapping | pd.DataFrame) else ()
    return {path}.union(*(fields(child, f"{path}/{name}") for name, child in children))


def test_the_first_format_is_kept_and_every_function_has_a_result(fresh):
    assert RELEASED[0].name == "format-1.h5ad"
    written = {entry.get("function") for entry in fresh.uns.values()} - {None}
    assert written == {f"{space}.{name}" for space in ("pp", "tl") for name in getattr(cw, space).__all__}


def test_every_released_field_is_still_written(stored, fresh):
    assert sorted(fields(stored) - fields(fresh)) == []


@pytest.mark.parametrize(("name", "options"), PLOTS)
def test_released_results_can_be_plotted(stored, name, options):
    ax = getattr(cw.pl, name)(stored, show=False, **options)
    ax.figure.canvas.draw()
    assert ax.has_data()


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("volcano", "dm_regression"),
        ("features", "dm_regression"),
        ("discoveries", "clades"),
        ("tree", "clades"),
        ("composition", "composition_test"),
    ],
)
def test_released_regressions_can_be_plotted(name, key):
    stored = ad.read_h5ad(Path(__file__).with_name("format-1b.h5ad"))
    assert getattr(cw.pl, name)(stored, key=key, show=False).has_data()


def test_a_released_regression_can_be_drawn_over_time():
    stored = ad.read_h5ad(Path(__file__).with_name("format-1b.h5ad"))
    assert len(cw.pl.time_course(stored, "batch", key="dm_regression", n_features=1, show=False).lines) > 0


@pytest.mark.parametrize("name", ["volcano", "ranks", "pvalue_ecdf"])
def test_released_screens_can_be_plotted(name):
    stored = ad.read_h5ad(Path(__file__).with_name("format-1b.h5ad"))
    assert getattr(cw.pl, name)(stored, key="screen_test", group="a/1", show=False).has_data()


def test_released_clusters_and_sets_can_be_plotted():
    stored = ad.read_h5ad(Path(__file__).with_name("format-1c.h5ad"))
    assert cw.pl.cluster_tree(stored, show=False).has_data()
    assert cw.pl.cluster_tree(stored, split=0, show=False).get_title().startswith("Split 0 is unsupported")
    assert cw.pl.sets(stored, show=False).has_data()


def test_released_results_can_be_used_again(stored):
    new = stored.copy()
    cw.pp.dm_residuals(new, fit_from=stored)
    cw.pp.dm_scores(new, fit_from=stored, batch_key="batch")
    cw.pp.dtm_residuals(new, fit_from=stored)
    cw.pp.gdm_residuals(new, fit_from=stored)
    remove_depth = stored.uns["embedding_aggregation"]["params"].get("remove_depth", False)
    cw.tl.embedding_aggregation(new, min_counts=10, remove_depth=bool(remove_depth))
    assert_same(new.layers, stored.layers, 1e-5)
    assert_same(new.obsm, stored.obsm, 1e-5)
    assert len(sc.get.rank_genes_groups_df(stored, "a/1", key="dm_test")) == stored.n_vars


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_every_result_survives_saving(fresh, suffix, tmp_path):
    assert_same(round_trip(fresh, tmp_path, suffix), fresh)
