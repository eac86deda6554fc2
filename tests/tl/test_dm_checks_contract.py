"""What the checks of the Dirichlet-multinomial null promise alike: any input, any storage, and clean failure."""

from functools import partial

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import countwise as cw
from tests.storage import FORMATS, OUT_OF_CORE, assert_same, out_of_core, round_trip

STREAMING = {
    "binomial_split": cw.pp.split_counts,
    "polya_split": partial(cw.pp.split_counts, null="dm", batch_key="batch", key_added="urn"),
    "gamma_split": partial(cw.pp.split_counts, null="negative_binomial", batch_key="batch", key_added="gamma"),
    "deviant": partial(cw.pp.highly_deviant_genes, n_top_genes=3, batch_key="batch"),
    "deviance": partial(cw.tl.dm_deviance, groupby="batch", var_groupby="set", key_added="blocks"),
    "mixture": cw.tl.dm_evalues,
    "split_evalues": partial(cw.tl.dm_evalues, method="split", n_splits=2, key_added="halves"),
}
IN_MEMORY = {
    "multinomial": cw.pp.residuals,
    "negative_binomial": partial(cw.pp.residuals, family="negative_binomial"),
    "dirichlet": partial(cw.pp.residuals, family="dirichlet"),
    "nulls": partial(cw.tl.compare_nulls, n_splits=1),
    "profile": partial(cw.tl.alpha_profile, grid=[1, 10, np.inf]),
}
CALLS = STREAMING | IN_MEMORY
COUNTS = cw.datasets.simulate_dm(15, 7, alpha0=8, depth=25).X.toarray() * (np.arange(15) != 2)[:, None]
COUNTS[:, 3] = 0


def annotated(counts):
    obs = {"batch": np.resize(["a/b", "c", None], counts.shape[0])}
    adata = ad.AnnData(counts, obs=obs, var={"set": np.arange(counts.shape[1]) % 2})
    adata.strings_to_categoricals()
    return adata


def run(adata, calls, **options):
    for call in calls.values():
        assert call(adata, **options) is None
    return adata


def assert_same_results(left, right):
    for slot in ("obs", "var", "uns"):
        assert_same(getattr(left, slot), getattr(right, slot), 1e-6)
    assert_same(*({k: v for k, v in adata.layers.items() if k is not None} for adata in (left, right)), 1e-6)


@pytest.fixture(scope="module")
def everything():
    return run(annotated(COUNTS), CALLS)


@pytest.mark.compiled
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_and_is_untouched(form, everything):
    adata = run(annotated(FORMATS[form](COUNTS)), CALLS)
    assert_same_results(adata, everything)
    assert_same(adata.X, COUNTS)


@pytest.mark.parametrize("how", OUT_OF_CORE)
def test_files_and_dask_give_the_same_or_are_refused_plainly(how, tmp_path):
    held = run(out_of_core(annotated(COUNTS), how, tmp_path, rows=4), STREAMING)
    assert hasattr(held.layers["train"], "compute") == how.startswith("dask")
    assert_same_results(held, run(annotated(COUNTS), STREAMING))
    for call in IN_MEMORY.values():
        with pytest.raises(ValueError, match="needs the data in memory"):
            call(held)


@pytest.mark.compiled
def test_threads_and_blocks_change_nothing():
    counts = cw.datasets.simulate_dm(1000, 600, alpha0=2000, depth=1500).X
    assert_same_results(*(run(annotated(counts), STREAMING, n_jobs=n_jobs) for n_jobs in (1, 3)))


@pytest.mark.parametrize("suffix", ["h5ad", pytest.param("zarr", marks=pytest.mark.compiled)])
def test_results_survive_a_file(everything, suffix, tmp_path):
    assert_same(round_trip(everything, tmp_path, suffix), everything)


@pytest.mark.parametrize("name", CALLS)
def test_normalised_counts_are_refused_and_a_layer_is_read(name):
    adata = annotated(np.log1p(COUNTS))
    adata.layers["counts"] = sparse.csr_matrix(COUNTS)
    before = adata.copy()
    with pytest.raises(ValueError, match="pass layer='counts'"):
        CALLS[name](adata)
    assert CALLS[name](adata, use="layers.counts", copy=True).uns
    assert_same(adata, before)


@pytest.mark.parametrize("name", ["mixture", "nulls", "profile"])
def test_mask_var_is_the_same_as_a_subset(name):
    adata, mask = annotated(COUNTS), np.arange(7) > 1
    (masked,) = CALLS[name](adata, mask_var=mask, copy=True).uns.values()
    (subset,) = CALLS[name](adata[:, mask], copy=True).uns.values()
    assert_same(masked["results"], subset["results"], 1e-9)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (cw.pp.residuals, {"family": "normal"}, "family must be one of"),
        (cw.pp.residuals, {"theta": 1}, "theta belongs to family='negative_binomial'"),
        (cw.pp.residuals, {"family": "negative_binomial", "theta": -1}, "theta must be a positive number"),
        (cw.pp.residuals, {"family": "dirichlet", "alpha0": np.inf}, "alpha0 of at most"),
        (cw.pp.residuals, {"layer": "counts", "key_added": "counts"}, "would overwrite the counts"),
        (cw.pp.split_counts, {"fraction": 1}, "fraction must lie strictly between"),
        (cw.pp.split_counts, {"alpha0": 5}, "pass null='dm'"),
        (cw.pp.split_counts, {"null": "negative_binomial", "alpha0": 5}, "pass null='dm'"),
        (cw.pp.split_counts, {"batch_key": "batch"}, "binomial split fits nothing"),
        (cw.pp.split_counts, {"theta": 5}, "theta belongs to null='negative_binomial'"),
        *[
            (cw.pp.split_counts, {"null": "negative_binomial", **options}, message)
            for options, message in [
                ({"theta": 0}, "theta must be a positive number"),
                ({"theta": [1, 2]}, "one number for each of the 7 features"),
                ({"theta": [1, 2, np.nan, 4, 5, 6, 7]}, "but is not for '2'"),
                ({"theta": "set"}, "give inf for a feature"),
                ({"theta": "sett"}, "Did you mean 'set'"),
                ({"theta": 1, "batch_key": "batch"}, "not both"),
            ]
        ],
        (cw.pp.highly_deviant_genes, {"n_top_genes": 0}, "n_top_genes must be"),
        (cw.pp.highly_deviant_genes, {"batch_key": "bach"}, "Did you mean 'batch'"),
        (cw.tl.dm_deviance, {"groupby": "set"}, "It is a column of adata.var"),
        (cw.tl.dm_deviance, {"groupby": "batch", "key_added": "batch"}, "would overwrite a column"),
        (cw.tl.dm_evalues, {"level": 5}, "level must lie strictly between"),
        (cw.tl.dm_evalues, {"batch_key": "batch"}, "compositions of fit_from"),
        (cw.tl.dm_evalues, {"key_added": "a/b"}, "without '/'"),
        (cw.tl.compare_nulls, {"hold_out": "genes"}, "hold_out must be one of"),
        (cw.tl.compare_nulls, {"mask_var": np.arange(7) == 3}, "have no counts"),
        (cw.tl.alpha_profile, {"grid": 20}, "grid must list"),
        (cw.tl.alpha_profile, {"grid": [0, 1]}, "alpha0 must be a positive number"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(call, options, message):
    adata = annotated(COUNTS)
    before = adata.copy()
    with pytest.raises((ValueError, KeyError), match=message):
        call(adata, **options)
    assert_same(adata, before)


@pytest.mark.parametrize("call", [cw.tl.dm_deviance, cw.tl.dm_evalues])
def test_a_reference_that_shares_few_features_is_refused(call):
    reference, adata = cw.pp.dm_residuals(annotated(COUNTS), copy=True), annotated(COUNTS)
    adata.var_names = ["0", *"abcdef"]
    with pytest.raises(ValueError, match="shares only 1 of adata's 7 features"):
        call(adata, fit_from=reference)
