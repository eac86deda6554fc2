"""Results with 10,000 groups, tables or batches can be saved, and open on the other stack too.

HDF5 allows 64 kB for the names of a table's columns or of a record's fields, so a label must never be one of those.
"""

import json
import os
import subprocess
import zlib

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import countwise as cw
from countwise.tl._rank_layout import NOT_SAVED, WideRecords
from tests.processes import ROOT

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:zarr v3")]

MANY = 10_000
FORMATS = ["h5ad", "zarr2", "zarr3"]
#: The interpreter of the other supported stack, which .ci/run names.
OTHER_PYTHON = os.environ.get("COUNTWISE_OTHER_PYTHON")


def counts(n_samples, n_features):
    rng = np.random.default_rng(0)
    return ad.AnnData(sparse.csr_matrix(1 + rng.poisson(rng.gamma(2.0, 3.0, (n_samples, n_features)))))


def labels(stem, n):
    return pd.Categorical([f"{stem}/{k % MANY:05d}_ACGTACGTACGTACGTACGT" for k in range(n)])


def many_groups():
    adata = counts(4 * MANY, 4)
    adata.obs["guide"] = labels("guide", adata.n_obs)
    adata.obs["arm"] = pd.Categorical(np.repeat(["a", "b"], 2 * MANY))
    adata.obs["library"] = pd.Categorical(np.repeat(list("wxyz"), MANY))
    cw.pp.dm_residuals(adata, batch_key="guide")
    cw.pp.dm_scores(adata, batch_key="guide")
    cw.pp.dm_pca(adata, n_comps=2, batch_key="guide")
    cw.pp.highly_deviant_genes(adata, n_top_genes=2, batch_key="guide")
    cw.pp.split_counts(adata, null="dm", batch_key="guide")
    cw.pp.split_counts(adata, null="negative_binomial", batch_key="guide", key_added="gamma")
    controls = ad.AnnData(adata.X[::-1], obs=adata.obs.rename(index="control_{}".format))
    cw.pp.dm_residuals(controls, batch_key="guide")
    cw.tl.dm_evalues(adata, batch_key="guide", fit_from=controls)
    cw.tl.dm_deviance(adata, groupby="guide", batch_key="guide")
    cw.tl.oasis_test(adata, within="guide", n_splits=1)
    cw.tl.oasis_test(adata, groupby="guide", n_splits=1, key_added="between")
    cw.tl.exchangeability_test(adata, within="guide", method="normal")
    cw.tl.clipper(adata, "arm", group="a", sample_key="guide", normalize="total")
    # A tenth of the guides are already too many for scanpy's layout, and take a tenth of the time.
    some = list(adata.obs["guide"].cat.categories[: MANY // 10 + 1])
    cw.tl.dm_test(adata, "guide", groups=some[1:], reference=some[0], alpha0=10.0)
    cw.tl.composition_test(adata, "guide", "~ arm", sample_key="library", min_counts=1)
    cw.tl.cluster_test(adata, "library", sample_key="guide")
    return adata


def many_tables():
    adata = counts(8, 2 * MANY)
    adata.var["anchor"] = labels("anchor", adata.n_vars)
    adata.obs["arm"] = pd.Categorical(["a", "b"] * 4)
    adata.obsm["spatial"] = np.column_stack(np.divmod(np.arange(8.0), 4))
    cw.pp.residuals(adata, family="negative_binomial")
    cw.pp.dtm_residuals(adata, ["anchor"])
    cw.pp.gdm_residuals(adata)
    cw.pp.spatial_residuals(adata, n_comps=2)
    cw.tl.oasis_test(adata, table_key="anchor", n_splits=1)
    cw.tl.dm_regression(adata, "~ arm", table_key="anchor")
    every = list(adata.uns["oasis"]["results"].index)
    cw.tl.embedding_aggregation(adata, tables=every)
    cw.tl.counts_aggregation(adata, tables=every, min_feature_counts=1)
    cw.tl.oasis_iter(adata, max_comps=1, n_splits=1)
    cw.tl.dm_deviance(adata, var_groupby="anchor")
    cw.tl.compare_nulls(adata, tree=["anchor"], n_splits=1)
    cw.tl.alpha_profile(adata, mask_var=np.ones(adata.n_vars, bool))
    cw.tl.clipper(adata, "arm", group="a", region_key="anchor")
    cw.tl.screen_test(adata, "anchor", key="clipper")
    cw.tl.dm_regression(adata, "~ arm", key_added="genes")
    cw.tl.set_test(adata, {name: adata.var_names[k : k + 5] for k, name in enumerate(every)}, key="genes")
    cw.tl.global_test(adata, "~ arm", n_perms=9)
    return adata


def read(path):
    return ad.read_h5ad(path) if str(path).endswith("h5ad") else ad.read_zarr(path)


def outline(value):
    """The shape and a checksum of every entry, as JSON holds them."""
    if isinstance(value, ad.AnnData):
        value = {slot: getattr(value, slot) for slot in ("obs", "var", "layers", "obsm", "varm", "uns")}
    if isinstance(value, WideRecords):  # Saved as a note; the flat table holds the same values.
        value = NOT_SAVED
    if hasattr(value, "keys") and not isinstance(value, pd.Series):
        rows = {"(rows)": outline(value.index)} if isinstance(value, pd.DataFrame) else {}
        return rows | {name: outline(value[name]) for name in value if name is not None}
    if sparse.issparse(value):
        return [list(value.shape), *map(outline, (value.indptr, value.indices, value.data))]
    array = np.asarray(value)
    content = array.astype(float).tobytes() if array.dtype.kind in "biuf" else str(array.tolist()).encode()
    return [list(array.shape), zlib.crc32(content)]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Each file, with the AnnData that it was written from."""
    folder, files = tmp_path_factory.mktemp("large"), {}
    for make in (many_groups, many_tables):
        adata = make()
        adata.write_h5ad(folder / f"{make.__name__}.h5ad")
        for version in (2, 3):
            store = zarr.open_group(folder / f"{make.__name__}.zarr{version}", mode="w", zarr_format=version)
            ad.io.write_elem(store, "/", adata)
        files |= {folder / f"{make.__name__}.{suffix}": adata for suffix in FORMATS}
    return files


def test_every_function_is_tried(saved):
    written = {entry["function"] for adata in saved.values() for entry in adata.uns.values() if "function" in entry}
    every = {f"{space}.{name}" for space in ("pp", "tl") for name in getattr(cw, space).__all__}
    assert every == written


@pytest.mark.parametrize("suffix", FORMATS)
def test_large_results_are_read_back_whole(saved, suffix):
    for path, adata in saved.items():
        if path.suffix == f".{suffix}":
            assert outline(read(path)) == outline(adata)


@pytest.mark.skipif(not OTHER_PYTHON, reason="COUNTWISE_OTHER_PYTHON names no interpreter of the other stack")
def test_large_results_open_on_the_other_stack(saved):
    code = "import json, sys; from tests.compatibility.test_large import outline, read\n"
    code += "print(json.dumps([outline(read(path)) for path in sys.argv[1:]]))"
    process = subprocess.run([OTHER_PYTHON, "-c", code, *saved], cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert json.loads(process.stdout) == [outline(adata) for adata in saved.values()]
