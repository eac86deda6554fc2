"""The same cells or samples are never read twice in silence, and separate ones are never taken for twins."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import countwise as cw
from tests.io.files import fill, hdf5_file, warnings_in
from tests.io.test_layouts import LAYOUTS

pytestmark = pytest.mark.filterwarnings("ignore:::anndata")

N_CELLS, N_GENES = 120, 300
RATES = np.random.default_rng(0).gamma(0.4, 1, N_GENES)


def cells(seed, depth=1.0, n_cells=N_CELLS):
    return np.random.default_rng(seed).poisson(depth * RATES, (n_cells, N_GENES))


def matrix(path, counts, first_barcode=0, ending="-1"):
    counts = sparse.csr_matrix(counts)
    arrays = {
        "barcodes": [f"B{first_barcode + k}{ending}" for k in range(counts.shape[0])],
        "features/id": [f"E{k}" for k in range(N_GENES)],
        "features/name": [f"G{k}" for k in range(N_GENES)],
        "features/feature_type": ["Gene Expression"] * N_GENES,
    } | {key: getattr(counts, key) for key in ("data", "indices", "indptr")}
    return hdf5_file(path, {f"matrix/{key}": values for key, values in arrays.items()})


@pytest.mark.parametrize("n_cells", [2, N_CELLS])
def test_a_raw_matrix_under_any_name_yields_to_its_filtered_one(tmp_path, caplog, n_cells):
    for seed, sample in enumerate(("ko", "wt")):
        called = cells(seed, n_cells=n_cells)
        matrix(tmp_path / f"{sample}_called.h5", called)
        matrix(tmp_path / f"{sample}_all_droplets.h5", np.vstack([called, cells(seed + 9, 0.01)]))
    adata = cw.io.read_counts(tmp_path)
    assert adata.obs["sample"].value_counts().to_dict() == {"ko_called": n_cells, "wt_called": n_cells}
    assert warnings_in(caplog).count("all_droplets.h5, which repeats") == 2


def test_a_pool_yields_to_its_samples_and_a_copy_to_the_first(tmp_path):
    pool = cells(0, n_cells=3 * N_CELLS)
    matrix(tmp_path / "run.h5", pool)
    matrix(tmp_path / "a.h5", pool[:N_CELLS])
    matrix(tmp_path / "backup" / "a.h5", pool[:N_CELLS])
    matrix(tmp_path / "b.h5", pool[N_CELLS : 2 * N_CELLS], N_CELLS)
    assert cw.io.read_counts(tmp_path).obs["sample"].value_counts().to_dict() == {"a": N_CELLS, "b": N_CELLS}


@pytest.mark.parametrize(
    "other",
    [
        cells(0) + cells(1, 0.7),
        np.random.default_rng(1).binomial(cells(0), 0.9),
        2 * cells(0),
        cells(0)[:40],
        cells(0)[:-30],
    ],
    ids=["with introns", "stricter", "without UMIs", "a subset", "a large subset"],
)
def test_the_user_chooses_between_two_counts_of_the_same_cells(tmp_path, caplog, other):
    paths = matrix(tmp_path / "first.h5", cells(0)), matrix(tmp_path / "second.h5", other)
    with pytest.raises(ValueError, match=r"of the same cells.*Pass the one to read"):
        cw.io.read_counts(tmp_path)
    assert cw.io.read_counts(paths).n_obs == N_CELLS + len(other)
    assert "Was one sample read twice?" in warnings_in(caplog)


def test_a_pool_is_not_left_out_for_a_few_of_its_cells(tmp_path):
    matrix(tmp_path / "pool.h5", cells(0))
    matrix(tmp_path / "a.h5", cells(0)[:20])
    matrix(tmp_path / "b.h5", cells(0)[20:40], 20)
    with pytest.raises(ValueError, match="Pass the one to read"):
        cw.io.read_counts(tmp_path)


@pytest.mark.parametrize("depths", [(1, 1), (0.2, 20), (50, 50)])
@pytest.mark.parametrize("n_shared", [1, N_CELLS])
def test_samples_that_share_barcodes_are_no_twins(tmp_path, caplog, depths, n_shared):
    """Neighbouring sections have the same spots, and much the same depth at each."""
    by_spot = np.random.default_rng(5).lognormal(size=(N_CELLS, 1))
    matrix(tmp_path / "a.h5", cells(0, depths[0] * by_spot))
    matrix(tmp_path / "b.h5", cells(1, depths[1] * by_spot), N_CELLS - n_shared)
    assert (cw.io.read_counts(tmp_path).n_obs, warnings_in(caplog)) == (2 * N_CELLS, "")


def test_a_copy_whose_barcodes_lack_their_ending_is_left_out(tmp_path, caplog):
    matrix(tmp_path / "a.h5", cells(0))
    matrix(tmp_path / "exported.h5", np.vstack([cells(0), cells(1, 0.01)]), ending="")
    assert cw.io.read_counts(tmp_path).n_obs == N_CELLS
    assert f"{N_CELLS} of its barcodes" in warnings_in(caplog)


@pytest.mark.parametrize("n_kept", [3, 12, 60])
def test_a_matrix_does_not_yield_to_its_deepest_cells(tmp_path, n_kept):
    counts = cells(0, 3 * np.sort(np.random.default_rng(0).lognormal(size=(N_CELLS, 1)), axis=0)[::-1])
    matrix(tmp_path / "all.h5", counts)
    matrix(tmp_path / "best.h5", counts[:n_kept])
    with pytest.raises(ValueError, match=r"Pass the one to read.*list of paths are all read"):
        cw.io.read_counts(tmp_path)


@pytest.mark.parametrize(("n_types", "ratio"), [(30, 9), (30, 33), (N_CELLS, 33)])
def test_plates_of_one_design_and_unequal_depth_are_no_twins(tmp_path, caplog, n_types, ratio):
    by_well = np.random.default_rng(5).gamma(0.3, 10, (n_types, N_GENES))[np.arange(N_CELLS) % n_types]
    matrix(tmp_path / "a.h5", cells(0, by_well))
    matrix(tmp_path / "b.h5", cells(1, ratio * by_well))
    assert (cw.io.read_counts(tmp_path).n_obs, warnings_in(caplog)) == (2 * N_CELLS, "")


def htseq(counts, n_unassigned=0):
    return "".join(f"g{k}\t{count}\n" for k, count in enumerate(counts)) + f"__no_feature\t{n_unassigned}\n"


def test_lanes_beside_their_sum_ask(tmp_path, caplog):
    first, second, other = cells(0, 100, 3)
    fill(tmp_path, {"a_L1.txt": htseq(first), "z_L2.txt": htseq(second), "blank.txt": htseq(other // 50)})
    fill(tmp_path, {"deep.txt": htseq(cells(1, 200, 1)[0])})
    assert (cw.io.read_counts(tmp_path).n_obs, warnings_in(caplog)) == (4, "")
    fill(tmp_path, {"m.txt": htseq(first + second)})
    with pytest.raises(ValueError, match=r"m\.txt is the sum of '[^']*a_L1\.txt', '[^']*z_L2\.txt'\."):
        cw.io.read_counts(tmp_path)


@pytest.mark.parametrize("n_merged", [2, 3])
def test_a_merged_table_keeps_the_unassigned_reads_of_its_files(tmp_path, caplog, n_merged):
    counts = cells(0, 100, 3)
    fill(tmp_path, {f"s{k}.txt": htseq(own, 10 + k) for k, own in enumerate(counts)})
    pd.DataFrame(counts[:n_merged].T).add_prefix("s").add_prefix("g", axis=0).to_csv(tmp_path / "merged.txt")
    summary = cw.io.read_counts(tmp_path).obsm["summary_rows"]
    assert summary["no_feature"].to_dict() == {"s0": 10, "s1": 11, "s2": 12}
    assert "cut short" not in warnings_in(caplog)


def quant(counts):
    rows = "".join(f"t{k}\t900\t700\t1.5\t{count}\n" for k, count in enumerate(counts))
    return "Name\tLength\tEffectiveLength\tTPM\tNumReads\n" + rows


@pytest.mark.parametrize("n_features", [3, N_GENES])
def test_a_second_copy_in_a_subfolder_is_left_out(tmp_path, caplog, n_features):
    a, b = (quant(counts[:n_features]) for counts in cells(0, 100, 2))
    fill(tmp_path, {"A/quant.sf": a, "A/salmon/quant.sf": a, "B/quant.sf": b, "B/salmon/quant.sf": b})
    assert cw.io.read_counts(tmp_path).obs_names.tolist() == ["A", "B"]
    assert warnings_in(caplog).count("Left out") == 2


@pytest.mark.parametrize("folder", ["A/salmon", "A_again"])
def test_a_rerun_is_closer_than_a_replicate(tmp_path, folder):
    first, replicate = cells(0, 100, 2)
    fill(tmp_path, {"A/quant.sf": quant(first), f"{folder}/quant.sf": quant(replicate)})
    assert cw.io.read_counts(tmp_path).n_obs == 2
    fill(tmp_path, {f"{folder}/quant.sf": quant(first + (np.arange(N_GENES) % 5 == 0))})
    with pytest.raises(ValueError, match="Pass the one to read"):
        cw.io.read_counts(tmp_path)


def test_tables_that_share_only_some_samples_are_pointed_out(tmp_path, caplog):
    counts = cells(0, 100, 3)
    for name, header, rows in (("a.csv", "gene,S1,S2", [0, 1]), ("b.csv", "gene,T1,T2", [1, 2])):
        lines = (f"g{k},{first},{second}\n" for k, (first, second) in enumerate(counts[rows].T))
        fill(tmp_path, {name: header + "\n" + "".join(lines)})
    assert cw.io.read_counts(tmp_path).n_obs == 4
    assert "'S2' and 'T1' have the same counts" in warnings_in(caplog)


@pytest.fixture
def reports(tmp_path):
    return shutil.copytree(LAYOUTS / "bracken-and-kraken/reports", tmp_path / "reports")


def test_brackens_report_is_told_from_krakens_under_any_name(reports, caplog):
    for path in reports.glob("*.bracken"):
        path.unlink()
    for path in reports.glob("*_bracken_species.kreport"):
        path.rename(reports / path.name.replace("_bracken_species", "_again"))
    assert cw.io.read_counts(reports).to_df().sum(axis=1).to_dict() == {"s1_again": 84, "s2_again": 84}
    assert "Read only those of Bracken's report" in warnings_in(caplog)


def test_profiles_of_several_ranks_or_of_only_some_samples_ask(reports, caplog):
    genera = (reports / "s2.bracken").read_text().replace("\tS\t", "\tG\t")
    (reports / "s2.bracken").unlink()
    with pytest.raises(ValueError, match=r"several kinds.*Pass a list"):
        cw.io.read_counts(reports)
    for path in reports.glob("*.kreport"):
        path.unlink()
    fill(reports, {"s1_G.bracken": genera})
    with pytest.raises(ValueError, match=r"Bracken at rank S.*Bracken at rank G"):
        cw.io.read_counts(reports)
    assert cw.io.read_counts(sorted(reports.iterdir())).n_obs == 2
    assert "Check that no sample is read twice" in warnings_in(caplog)


def test_a_shallow_kraken_report_is_not_taken_for_brackens(reports, caplog):
    """A blank's few reads may all be classified, and to one rank."""
    for path in reports.glob("*bracken*"):
        path.unlink()
    lines = ("0\tR\t1\troot", "0\tD\t2\t  Bacteria", "0\tG\t10\t    Alpha", "2\tS\t11\t      Alpha one")
    fill(reports, {"blank.kreport": "".join(f"100.00\t2\t{line}\n" for line in lines)})
    assert cw.io.read_counts(reports).to_df().sum(axis=1).to_dict() == {"blank": 2, "s1": 94, "s2": 94}
    (reports / "s2.kreport").unlink()
    assert (cw.io.read_counts(reports).obs_names.tolist(), warnings_in(caplog)) == (["blank", "s1"], "")


@pytest.mark.parametrize("copy", ["s1 copy", "Copy of s1", "s1 (1)"])
def test_the_original_is_kept_before_its_copy(tmp_path, copy):
    for name, seed in ((copy, 1), ("s1", 1), ("s2", 2)):
        fill(tmp_path / "bulk", {f"{name}.sf": quant(cells(seed, 100, 1)[0])})
        matrix(tmp_path / "cells" / f"{name}.h5", cells(seed))
    assert cw.io.read_counts(tmp_path / "bulk").obs_names.tolist() == ["s1", "s2"]
    assert cw.io.read_counts(tmp_path / "cells").obs["sample"].unique().tolist() == ["s1", "s2"]


def test_the_warning_counts_what_is_lost_with_a_pool(tmp_path, caplog):
    pool = cells(0, n_cells=3 * N_CELLS)
    matrix(tmp_path / "run.h5", pool)
    matrix(tmp_path / "a.h5", pool[:N_CELLS])
    matrix(tmp_path / "b.h5", pool[N_CELLS : 2 * N_CELLS], N_CELLS)
    cw.io.read_counts(tmp_path)
    assert f"{N_CELLS} of its barcodes, with {pool[2 * N_CELLS :].sum():,} counts, are in no" in warnings_in(caplog)
