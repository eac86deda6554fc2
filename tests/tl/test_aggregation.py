import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import countwise as cw
from countwise.stats._oasis import aggregate
from countwise.stats._oasis.overlaps import families
from tests.shared import real_data
from tests.storage import OUT_OF_CORE, assert_same, out_of_core, round_trip

BOTH = ["embedding_aggregation", "counts_aggregation"]


@pytest.fixture(scope="module")
def tested():
    adata = cw.datasets.simulate_strains(
        12, 10, depth=200, error_rate=0.002, strain_fraction=0.4, substrain_fraction=0.2
    )
    cw.tl.oasis_test(adata, table_key="anchor", n_splits=1, n_restarts=2, max_enumerated=0)
    return adata


@pytest.fixture
def adata(tested):
    return tested.copy()


def separates(values, side):
    side = np.asarray(side)
    return values[side].min() > values[~side].max() or values[side].max() < values[~side].min()


def assert_lineages_found(adata, name):
    samples, in_b = adata.obsm[f"X_{name}"], (adata.obs["strain"] == "B").to_numpy()
    assert separates(samples[:, 0], in_b)
    assert separates(samples[in_b, 1], (adata.obs["substrain"] == "B.2")[in_b])
    features = adata.varm[name][:, 0] - (0.5 if name == "counts_aggregation" else 0)
    markers = ((adata.var["marks"] == "strain") & (adata.var["allele"] != "error")).to_numpy() & ~np.isnan(features)
    with_b = features[markers] * samples[in_b, 0].mean() > 0
    assert with_b.tolist() == (adata.var["allele"] == "variant")[markers].tolist()
    assert with_b.any()


@pytest.mark.parametrize("name", BOTH)
def test_strains_substrains_and_their_targets_are_found(adata, name):
    getattr(cw.tl, name)(adata)
    assert_lineages_found(adata, name)
    assert set(adata.uns[name]["tables"]) == set(adata.var["anchor"][adata.var["marks"] != "none"])
    assert np.isnan(adata.varm[name][adata.var["marks"] == "none"]).all()
    spectrum = adata.uns[name]["spectrum"]
    assert spectrum[0] > spectrum[1] > 2 * spectrum[2]


@pytest.mark.compiled
@pytest.mark.parametrize("options", [{}, {"null": "dm", "alpha0": 100}])
@pytest.mark.parametrize("seed", range(3))
def test_larger_studies_under_either_null(seed, options):
    adata = cw.datasets.simulate_strains(40 + 10 * seed, 100 + 300 * seed, rng=seed)
    cw.tl.oasis_test(adata, table_key="anchor", **options)
    for name in BOTH:
        getattr(cw.tl, name)(adata)
        assert_lineages_found(adata, name)


@pytest.mark.compiled
def test_pasilla_library_types_are_found_without_labels():
    adata = real_data("pasilla_exons")
    cw.tl.oasis_test(adata, table_key="gene")
    cw.tl.embedding_aggregation(adata)
    assert separates(adata.obsm["X_embedding_aggregation"][:, 0], adata.obs["library_type"] == "single-read")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("direct", [0, 1000])
@pytest.mark.parametrize("n_samples", [5, 12])
def test_the_embedding_is_the_svd_of_the_contrasts(adata, form, direct, n_samples, monkeypatch):
    monkeypatch.setattr(aggregate, "_DIRECT", direct)
    monkeypatch.setattr(aggregate, "_SPECTRUM", 3)
    adata = adata[:n_samples].copy()
    left, values, _ = np.linalg.svd(adata.obsm["oasis_c"].astype(float))
    adata.obsm["oasis_c"] = form(adata.obsm["oasis_c"])
    cw.tl.embedding_aggregation(adata, tables=np.ones(10, bool), remove_depth=False)
    np.testing.assert_allclose(np.abs(left[:, :2].T @ adata.obsm["X_embedding_aggregation"]), np.eye(2), atol=1e-8)
    np.testing.assert_allclose(
        adata.uns["embedding_aggregation"]["variance_ratio"], values[:3] ** 2 / (values**2).sum()
    )


def test_counts_aggregation_decomposes_the_scaled_tables(adata):
    cw.tl.counts_aggregation(adata, n_comps=1, remove_depth=False)
    f = adata.varm["counts_aggregation"][:, 0]
    used = ~np.isnan(f)
    counts = adata.X.toarray()[:, used]
    assert counts.sum(axis=0).min() >= 10
    scaled = counts / np.sqrt(
        pd.Series(counts.sum(axis=0)).groupby(adata.var["anchor"].to_numpy()[used]).transform("sum").to_numpy()
    )
    depths = scaled.sum(axis=1)
    deviations = (scaled @ f[used] - depths * (scaled @ f[used]).sum() / depths.sum()) / np.sqrt(depths)
    found = adata.obsm["X_counts_aggregation"][:, 0] * adata.uns["counts_aggregation"]["spectrum"][0]
    np.testing.assert_allclose(found, deviations)
    at_mean_depth = cw.tl.counts_aggregation(adata, n_comps=1, out=True)[:, 0]
    mean_f = scaled @ f[used] / depths
    expected = (mean_f - np.average(mean_f, weights=depths)) * np.sqrt(depths.mean())
    np.testing.assert_allclose(at_mean_depth * adata.uns["counts_aggregation"]["spectrum"][0], expected)


@pytest.mark.parametrize("options", [{}, {"null": "dm", "alpha0": 500}])
@pytest.mark.parametrize("name", BOTH)
def test_a_strain_is_a_point_without_depth_and_a_ray_with_it(name, options):
    strains = np.array([[9, 1, 9, 1, 9, 1], [1, 9, 1, 9, 9, 1], [1, 9, 1, 9, 1, 9]])
    depths = np.tile([4, 16, 64], 3)
    counts = np.vstack([np.repeat(strains, 3, axis=0) * depths[:, None], np.zeros(6, int)])
    adata = ad.AnnData(counts, var={"anchor": list("aabbcc")})
    cw.tl.oasis_test(adata, table_key="anchor", **options)
    points, rays = (getattr(cw.tl, name)(adata, remove_depth=remove, out=True) for remove in (True, False))
    np.testing.assert_allclose(points[:9], np.repeat(points[:9:3], 3, axis=0), atol=1e-6)
    assert len(np.unique(points[:9:3].round(3), axis=0)) == 3
    assert not points[9].any()
    assert np.linalg.norm(rays[2]) > 2 * np.linalg.norm(rays[0])


def test_a_sample_that_lacks_tables_stays_with_its_strain():
    counts = np.tile(np.repeat([[900, 100], [100, 900]], 10, axis=0), 4)
    counts[0, 4:] = counts[10, 4:] = 0
    adata = ad.AnnData(counts, var={"anchor": list("aabbccdd")})
    cw.tl.oasis_test(adata, table_key="anchor")
    first = cw.tl.embedding_aggregation(adata, n_comps=1, out=True)[:, 0]
    np.testing.assert_allclose(first[:10], first[0], rtol=1e-3)


@pytest.mark.parametrize(("n_passing", "n_kept"), [(7, 7), (200, 50), (1000, 100)])
def test_the_effect_cut_keeps_a_tenth_but_at_least_fifty(n_passing, n_kept):
    results = pd.DataFrame({"pvalue_adj": 0.01, "n_counts": 5000, "effect_size": np.arange(n_passing + 2.0)})
    results.loc[n_passing, "pvalue_adj"], results.loc[n_passing + 1, "n_counts"] = 0.2, 1000
    assert aggregate.select_tables(results, 0.05, 1000, 0.9).tolist() == list(range(n_passing - n_kept, n_passing))


def test_tables_by_name_or_by_boolean_series_and_the_layer_of_the_test(adata):
    adata.layers["counts"], adata.X = adata.X, adata.X / 7
    adata.uns["oasis"]["params"]["layer"] = "counts"
    strong = adata.uns["oasis"]["results"]["pvalue"] < 1e-9
    by_name = cw.tl.embedding_aggregation(adata, tables=strong.index[strong][::-1], copy=True)
    assert_same(cw.tl.embedding_aggregation(adata, tables=strong[::-1], copy=True), by_name)


@pytest.mark.parametrize("how", OUT_OF_CORE)
def test_files_and_dask_give_the_same_embeddings(adata, how, tmp_path):
    held = out_of_core(adata, how, tmp_path, rows=5)
    for name in BOTH:
        for target in (adata, held):
            getattr(cw.tl, name)(target, tables=adata.uns["oasis"]["results"].index[:3])
    for slot in ("obsm", "varm", "uns"):
        assert_same(getattr(held, slot), getattr(adata, slot))


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_aggregations_run_on_a_file_read_back_and_survive_one(adata, suffix, tmp_path):
    adata = round_trip(adata, tmp_path, suffix)
    for name in BOTH:
        getattr(cw.tl, name)(adata)
    assert_same(round_trip(adata, tmp_path, suffix), adata)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        (BOTH[0], {"oasis_key": "other"}, KeyError, "holds no result"),
        (BOTH[0], {"min_counts": 10**9}, ValueError, "6 of 10 are significant"),
        (BOTH[0], {"fdr": 5}, ValueError, "fdr must be"),
        (BOTH[0], {"tables": "ACGT"}, KeyError, "does not have"),
        (BOTH[0], {"tables": []}, ValueError, "selects no table"),
        (BOTH[0], {"n_comps": 7}, ValueError, "Lower n_comps"),
        (BOTH[0], {"key_added": "oasis"}, ValueError, "overwrite"),
        (BOTH[1], {"min_feature_counts": 10**9}, ValueError, "min_feature_counts"),
    ],
)
def test_a_failed_call_leaves_adata_alone(adata, tested, name, options, error, message):
    with pytest.raises(error, match=message):
        getattr(cw.tl, name)(adata, **options)
    assert_same(adata, tested)


def test_the_test_must_have_made_tables_and_still_be_whole(adata):
    del adata.obsm["oasis_c"]
    with pytest.raises(KeyError, match="again"):
        cw.tl.embedding_aggregation(adata)
    cw.tl.oasis_test(adata, n_splits=1)
    with pytest.raises(ValueError, match="with table_key"):
        cw.tl.counts_aggregation(adata)


def seen_from_shifted_anchors(adata, times):
    """Repeat each table ``times[marks]`` times, under anchors that follow each other as along a read."""
    rng, parts = np.random.default_rng(0), []
    for anchor, own in adata.var.groupby("anchor", observed=True):
        read = anchor + "".join(rng.choice(list("ACGT"), 40))
        for shift in range(times[own["marks"].iloc[0]]):
            part = adata[:, own.index].copy()
            part.var = part.var.assign(site=anchor, anchor=read[2 * shift :][:27]).rename(f"{{}}_{shift}".format)
            parts.append(part)
    return ad.concat(parts, axis=1, merge="first")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("name", BOTH)
def test_overlapping_anchors_do_not_outvote_independent_ones(adata, name, form):
    repeated = seen_from_shifted_anchors(adata, {"strain": 1, "substrain": 9, "none": 1})
    cw.tl.oasis_test(repeated, table_key="anchor", n_splits=1, n_restarts=2, max_enumerated=0)
    repeated.obsm["oasis_c"] = form(repeated.obsm["oasis_c"])
    for target in (adata, repeated):
        getattr(cw.tl, name)(target, remove_depth=False)
    assert len(repeated.uns[name]["tables"]) == 6
    agreement = adata.obsm[f"X_{name}"].T @ repeated.obsm[f"X_{name}"]
    np.testing.assert_allclose(np.abs(agreement), np.eye(2), atol=1e-3)
    getattr(cw.tl, name)(repeated, thin_overlapping=False, remove_depth=False)
    assert len(repeated.uns[name]["tables"]) == 4 + 2 * 9
    assert abs(adata.obsm[f"X_{name}"][:, 0] @ repeated.obsm[f"X_{name}"][:, 0]) < 0.9


@pytest.mark.parametrize("seed", range(5))
def test_families_are_the_components_of_all_overlapping_and_agreeing_pairs(seed):
    rng = np.random.default_rng(seed)
    genome = "".join(rng.choice(list("ACGT"), 300))
    variant = genome[:150] + "N" + genome[151:]
    names = sorted({read[start : start + 30] for read in (genome, variant) for start in rng.integers(270, size=25)})
    c = np.eye(3)[:, rng.integers(2, size=len(names))] * rng.choice([-1, 1], len(names))
    overlap = np.array([[any(a[s:] == b[:-s] for s in range(1, 16)) for b in names] for a in names])
    expected = connected_components(overlap & (c.T @ c != 0), directed=False)[1]
    found = families(names, c)
    np.testing.assert_array_equal(found == found[:, None], expected == expected[:, None])
    assert 1 < len(set(found)) < len(names)
    assert len(set(families([name.replace("A", "U") for name in names], c))) == len(names)


def test_a_single_event_still_gives_as_many_tables_as_components(adata):
    site = adata.var["anchor"][adata.var["marks"] == "strain"].iloc[0]
    repeated = seen_from_shifted_anchors(adata[:, adata.var["anchor"] == site], {"strain": 5})
    cw.tl.oasis_test(repeated, table_key="anchor", n_splits=1)
    for n_comps in (1, 3):
        cw.tl.embedding_aggregation(repeated, n_comps=n_comps)
        assert len(repeated.uns["embedding_aggregation"]["tables"]) == n_comps


def test_counts_are_aggregated_without_the_stored_contrasts():
    adata = cw.datasets.simulate_strains(12, 20, depth=100)
    cw.tl.oasis_test(adata, table_key="anchor")
    expected = cw.tl.counts_aggregation(adata, thin_overlapping=False, out=True)
    del adata.obsm["oasis_c"]
    np.testing.assert_allclose(cw.tl.counts_aggregation(adata, out=True), expected)
