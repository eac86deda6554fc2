"""Every code block of the README and the manual, run as it stands on small simulated files.

A new block is run without being listed. If it needs files or variables, give its page an entry in ``INPUTS``. A block
that starts with ``# From PATH`` quotes that file, and is compared with it instead.
"""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.blocks import ROOT, blocks_of, code_blocks, commands_in, run_block, run_command
from tests.io.files import artifact, hdf5_file, write
from tests.io.splash_runs import name_of, spell, write_run
from tests.screens import screen

if not (ROOT / "docs").exists():
    pytest.skip("the docs are not part of this copy", allow_module_level=True)

from docs.examples.__main__ import PAGES, rewrite

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive", "ignore:::anndata", "ignore:::zarr"),
]

BUILT = {"_build", "generated", "jupyter_execute"}
MANUAL = [
    ROOT / "README.md",
    *sorted(page for page in ROOT.glob("docs/**/*.md") if BUILT.isdisjoint(page.relative_to(ROOT).parts)),
]
#: These need real data. `make examples` runs the first, and test_analyses.py the last.
ON_REAL_DATA = {*(ROOT / "docs" / page for page, data in PAGES.items() if data), ROOT / "docs" / "analyses.md"}
BLOCKS = [block for page in MANUAL if page not in ON_REAL_DATA for block in code_blocks(page)]
#: Where a page tells readers to put the address of their own scheduler.
SCHEDULER = "tcp://HOST:8786"


def study():
    adata = cw.datasets.simulate_study(n_cells=60, n_genes=100)
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"monocyte": "CD14 Mono"})
    adata.var_names = ["ISG15", "gene_1", "CXCL10", *adata.var_names[3:]]  # Both rise.
    return adata


def study_in_memory():
    return {"cw": cw, "adata": study()}


def study_with_markers():
    adata = study()
    cw.tl.dm_test(adata, "cell_type")
    return {"adata": adata}


def scanpy_object():
    adata = study()
    adata.raw = adata
    adata.layers["counts"] = adata.X.copy()
    adata.obs["leiden"] = adata.obs["cell_type"]
    adata.var["highly_variable"] = np.arange(adata.n_vars) < 50
    return {"cw": cw, "adata": adata}


def guides():
    adata = screen(0, n_genes=200, guides=(4, 6), n_depleted=20, n_each=(2, 2))
    adata.obs["timepoint"] = ["T0", "T0", "T18", "T18"]
    adata.var["gene"] = adata.var["gene"].replace({"gene0": "POLR2L"})
    return adata


def screen_in_memory():
    return {"cw": cw, "adata": guides()}


def atlas_files():
    adata = study()
    adata.obs["study"] = adata.obs["donor"]
    adata.write_h5ad("atlas.h5ad")
    adata.write_zarr("atlas.zarr")
    return {}


def splash_files():
    """Eight samples of two lineages, which favour different targets of every anchor."""
    rng = np.random.default_rng(0)
    rows = [
        (sample, "", spell(anchor, 9), spell(target, 7), 1 + int(rng.poisson(300 if sample % 2 == target else 5)))
        for anchor in np.unique(rng.integers(4**9, size=12))
        for target in range(3)
        for sample in range(8)
    ]
    write_run(Path("splash_run"), rows)
    sheet = pd.DataFrame({"sample": map(name_of, range(8)), "lineage": ["Delta", "Omicron"] * 4})
    sheet.to_csv("samples.csv", index=False)
    return {"cw": cw}


def command_line_files():
    """The files of cli.md. Most hold one table, in which 8 of 64 features are raised in the odd samples."""
    means = np.full((8, 64), 200.0)
    means[1::2, ::8] *= 5
    samples = pd.Index([f"S{number}" for number in range(8)], name="sample")
    features = pd.Index([f"f{number}" for number in range(64)], name="gene")
    counts = pd.DataFrame(np.random.default_rng(0).poisson(means), samples, features)
    arms = np.tile(["control", "treated"], 4)
    pairs = np.repeat(list("abcd"), 2)

    counts.T.to_csv("airway_rawcounts.csv")
    pd.DataFrame({"dex": arms, "celltype": pairs}, samples).to_csv("airway_metadata.csv")

    sheet = pd.DataFrame({"condition": arms, "library_type": np.repeat(["single", "paired"], 4)}, samples)
    exons = pd.DataFrame({"gene": [f"g{number // 4}" for number in range(64)]}, features.rename(None))
    ad.AnnData(counts.to_numpy(), obs=sheet, var=exons).write_h5ad("exons.h5ad")

    sheet.to_csv("samplesheet.csv")
    for sample, row in counts.iterrows():
        estimates = pd.DataFrame({"Length": 900, "EffectiveLength": 750.0, "TPM": 1.5, "NumReads": row + 0.25})
        write(Path("salmon", sample), estimates.rename_axis("Name").to_csv(sep="\t"), "quant.sf")

    qiime_files(counts)
    sites = pd.DataFrame({"body-site": np.tile(["tongue", "gut"], 4), "subject": pairs}, samples)
    sites.to_csv("sample_metadata.tsv", sep="\t")

    library = guides()
    library.obs_names = ["HL60.initial", "KBM7.initial", "HL60.final", "KBM7.final"]
    table = library.to_df().T.rename_axis("sgRNA")
    table.insert(0, "Gene", library.var["gene"])
    table.to_csv("leukemia.new.csv")

    cells = study()
    cells.raw = cells.copy()
    cells.X = cells.X.log1p()
    cells.write_h5ad("cells.h5ad")
    return splash_files()


def qiime_files(counts):
    """Write a table, a taxonomy and a tree, in which every eight features make a genus."""
    entries = counts.to_numpy().ravel()
    n_samples, n_features = counts.shape
    arrays = {
        "sample/ids": counts.index.tolist(),
        "observation/ids": counts.columns.tolist(),
        "sample/matrix/data": entries,
        "sample/matrix/indices": np.tile(np.arange(n_features), n_samples),
        "sample/matrix/indptr": np.arange(n_samples + 1) * n_features,
    }
    biom = hdf5_file(Path("feature-table.biom"), arrays).read_bytes()
    lineages = pd.Series([f"k__Bacteria; g__G{number // 8}" for number in range(n_features)], counts.columns)
    taxonomy = lineages.rename("Taxon").rename_axis("Feature ID").to_csv(sep="\t")
    genera = (f"({','.join(members.index)})" for _, members in lineages.groupby(lineages))
    write(Path(), artifact("feature-table.biom", biom), "table.qza")
    write(Path(), artifact("taxonomy.tsv", taxonomy), "taxonomy.qza")
    write(Path(), artifact("tree.nwk", f"({','.join(genera)});"), "rooted-tree.qza")


#: For a page, a function that writes the files its blocks read, and returns the variables that they take for granted.
INPUTS = {
    "docs/cli.md": command_line_files,
    "docs/methods/dm-regression.md": study_in_memory,
    "docs/methods/screens.md": screen_in_memory,
    "docs/methods/sets.md": study_in_memory,
    "docs/plots.md": study_in_memory,
    "docs/results.md": study_with_markers,
    "docs/scale.md": atlas_files,
    "docs/scanpy.md": scanpy_object,
    "docs/splash.md": splash_files,
}


def name_of_page(block):
    return block.page.relative_to(ROOT).as_posix()


def blocks_in(language):
    chosen = [block for block in BLOCKS if block.language == language]
    return pytest.mark.parametrize("block", chosen, ids=[f"{name_of_page(block)}:{block.line}" for block in chosen])


@pytest.fixture
def variables(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return INPUTS.get(name_of_page(block), dict)()


def check_setup_command(words):
    """These build environments, so they are not run: the targets and extras that they name must exist."""
    if words[0] == "make":
        targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
        assert {word for word in words[1:] if "=" not in word} <= set(targets)
    else:
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        clone = re.fullmatch(r"pip install (?:-e )?\.(?:\[(.*)\])?", " ".join(words))
        assert clone, "pip must install the clone"
        assert set(re.findall(r"\w+", clone[1] or "")) <= set(extras)


def test_every_block_is_of_a_kind_that_is_run():
    others = [block for page in MANUAL for block in code_blocks(page) if block.language not in ("python", "sh")]
    assert [f"{name_of_page(block)}:{block.line}" for block in others] == []


def test_no_fence_escapes_the_parser():
    for page in MANUAL:
        fences = re.findall(r"^[ >]*(?:```|~~~)", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert len(fences) == 2 * len(blocks_of(page)), page


def test_make_examples_runs_every_example():
    assert set(ROOT.glob("docs/examples/*.md")) <= {ROOT / "docs" / page for page in PAGES}


@blocks_in("python")
def test_python_runs(block, variables):
    if "anndata.acc" in block.code:
        pytest.importorskip("anndata.acc")
    if SCHEDULER in block.code:
        from distributed import LocalCluster

        options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "memory_limit": 0}
        with LocalCluster(n_workers=1, processes=False, **options) as cluster:
            run_block(replace(block, code=block.code.replace(SCHEDULER, cluster.scheduler_address)), variables)
    else:
        run_block(block, variables)

    for table in (value for value in variables.values() if isinstance(value, pd.DataFrame)):
        assert len(table) > 0


@blocks_in("sh")
@pytest.mark.usefixtures("variables")
def test_commands_run_and_find_something(block):
    for words in commands_in(block):
        if words[0] in ("make", "pip"):
            check_setup_command(words)
        else:
            printed = run_command(words)
            assert not re.search(r"(?<![\d,])0 (discoveries|of \S+ tables|tables differ|depleted)", printed), printed


def test_a_rewritten_page_shows_what_its_code_prints_and_draws(tmp_path):
    code = "```python\nimport matplotlib.pyplot as plt\nplt.plot([1, 2])\nprint(6 * 7)\n```\n"
    page = write(tmp_path, f"{code}\n```text\nstale\n```\n\n![A line](line.png)\n", "page.md")
    rewrite(page)
    assert page.read_text() == f"{code}\n```text\n42\n```\n\n![A line](line.png)\n"
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")

    page.write_text(code)
    with pytest.raises(SystemExit, match="draws 1 figures, but 0 images"):
        rewrite(page)


@pytest.mark.parametrize(
    ("fenced", "error"),
    [
        ("```python\nundefined\n```", NameError),
        ("- item\n\n  ~~~python\n  1 / 0\n  ~~~", ZeroDivisionError),
        ("```sh\ncountwise compare --no-such-flag\n```", RuntimeError),
        ("```sh\nls\n```", ValueError),
        ("```\ncountwise demo\n```", ValueError),
    ],
)
def test_a_block_that_cannot_run_fails(tmp_path, fenced, error):
    (block,) = code_blocks(write(tmp_path, f"# Page\n\n{fenced}\n", "page.md"))
    with pytest.raises(error):
        run_block(block, {})
