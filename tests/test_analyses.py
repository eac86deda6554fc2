"""The code of docs/analyses.md, run as it stands on the real data."""

import ast
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.blocks import ROOT, code_blocks, link_files, run_block
from tests.shared import shared_file

PAGE = ROOT / "docs" / "analyses.md"
#: Each section has a test below, which runs it on this data set.
DATA = {
    "Markers": "pbmc3k",
    "A condition in every cell type": "kang_ifnb",
    "Clades by body site": "moving_pictures",
    "Pathways in every cell type": "kang_ifnb",
}
LOOPS = (ast.For, ast.While, ast.comprehension)

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.skipif(not PAGE.exists(), reason="the docs are not part of this copy"),
    pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive"),
]


def block_under(heading):
    (block,) = (block for block in code_blocks(PAGE) if block.heading == heading)
    return block


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a section in a folder that holds a data set's files, and return its variables."""

    def run_section(heading):
        link_files(shared_file(f"data/{DATA[heading]}"), tmp_path)
        monkeypatch.chdir(tmp_path)
        variables = {}
        run_block(block_under(heading), variables)
        return variables

    return run_section


def test_every_block_of_the_page_is_one_of_the_tested_sections():
    assert [block.heading for block in code_blocks(PAGE)] == list(DATA)


@pytest.mark.parametrize("heading", ["Markers", "A condition in every cell type", "Clades by body site"])
def test_an_analysis_is_short_and_has_no_loop_and_no_pandas(heading):
    code = block_under(heading).code
    assert len(code.splitlines()) < 15
    assert not any(isinstance(node, LOOPS) for node in ast.walk(ast.parse(code)))
    assert "pandas" not in code


def test_markers_reach_a_dot_plot(run):
    markers = run("Markers")["markers"]
    assert markers["group"].nunique() == 9
    assert "CD79A" in markers["feature"][markers["group"] == "B"][:4].tolist()
    drawn = {label.get_text() for ax in plt.gcf().axes for label in ax.get_xticklabels()}
    assert {"CD79A", "S100A8", "GZMB"} <= drawn


def test_interferon_raises_its_genes_in_every_common_cell_type(run):
    variables = run("A condition in every cell type")
    isg15 = variables["genes"].query("feature == 'ISG15' and log2_fold_change > 0")
    assert {"CD14 Mono", "CD4 Naive T", "B", "NK", "DC"} <= set(isg15["within"])
    assert len(variables["proportions"]) == 13
    assert {path.name for path in Path().glob("*.png")} == {"volcano.png", "proportions.png"}


def test_clades_of_the_gut_are_named_on_the_tree(run):
    clades = run("Clades by body site")["clades"]
    assert clades["taxon"][clades["log2_fold_change"] > 0].str.contains("Bacteroid").any()
    assert any("Ruminococcaceae" in text.get_text() for text in plt.gca().texts)
    assert Path("clades.png").exists()


def test_pathways_are_led_by_interferon(run, tmp_path):
    link_files(shared_file("data/hallmark"), tmp_path)
    pathways = run("Pathways in every cell type")["pathways"]
    largest = pathways[pathways["within"].isin(["CD14 Mono", "CD4 Naive T", "CD4 Memory T", "CD16 Mono", "B"])]
    leading = largest.groupby("within", observed=True).head(2)
    assert (leading["feature"].str.contains("INTERFERON") & (leading["statistic"] > 0)).sum() == 10
    assert Path("pathways.png").exists()
