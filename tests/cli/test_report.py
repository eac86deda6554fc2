"""``countwise compare --report``."""

import base64
import errno
import io
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from bs4 import BeautifulSoup
from matplotlib.image import imread

import countwise as cw
from countwise.cli import _report
from tests.cli.test_compare import PAIRED, invoke
from tests.studies import N_RAISED, cells

pytestmark = pytest.mark.filterwarnings("ignore:::anndata")

SCRIPT = "<script>alert(1)</script>"
BREAKOUT = '"><img src=x>{{7*7}}'


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = cells()
    adata.var = adata.var.drop(columns="lineage").rename(index={"g0": SCRIPT})
    adata.obs["type"] = adata.obs["type"].cat.rename_categories({"B|1": BREAKOUT})
    adata.write_h5ad("in.h5ad")
    return adata


@pytest.fixture
def plots(monkeypatch):
    """Call every plot, but spare the time of rendering it."""
    axes = []

    def call(plot, adata, caption):
        axes.append(plot(adata, show=False))
        return _report.Figure("", 1, caption)

    monkeypatch.setattr(_report.Report, "_figure", staticmethod(call))
    return axes


def page_of(line):
    result = invoke(f"{line} --report out.html")
    assert result.exit_code == 0, result.output
    return BeautifulSoup(Path("out.html").read_text(encoding="utf-8"), "html.parser")


def cells_of(table):
    return [[cell.get_text() for cell in row("td")] for row in table("tr")[1:]]


def test_the_page_is_whole_in_itself_and_users_text_stays_text(study, monkeypatch):
    monkeypatch.setattr(_report, "_MOST_SECTIONS", 1)
    members = "\t".join(study.var_names[:N_RAISED])
    Path("sets.gmt").write_text(f"<b>raised\t\t{members}\nothers\t\tg20\tg21\tg22\n")
    page = page_of(
        "--design '~ arm + (1 | donor)' --contrast '<i>on=arm,$t^$,ctrl' "
        "--sample-key donor --within type --sets sets.gmt"
    )
    assert not page(["script", "link", "iframe", "i"])
    assert all(link["href"].startswith("#") and page.find(id=link["href"][1:]) for link in page("a"))
    assert len(page("img")) == 6
    for image in page("img"):
        kind, _, data = image["src"].partition(",")
        assert kind == "data:image/webp;base64"
        assert imread(io.BytesIO(base64.b64decode(data)), "webp").std() > 0

    stored = ad.read_h5ad("out.h5ad")
    _, terms, comparisons, features, sets = map(cells_of, page("table"))
    expected = stored.uns["global_test"]["results"]
    assert [row[0] for row in terms] == [BREAKOUT, "T/2"]
    np.testing.assert_allclose([float(row[2]) for row in terms], expected["r_squared"], atol=5e-4)
    found = cw.get.results(stored, fdr=0.05)["within"].value_counts()
    assert comparisons == [[f"<i>on in {name}", "60", str(found[name])] for name in (BREAKOUT, "T/2")]
    assert {row[0] for row in features[:N_RAISED]} == {SCRIPT, *study.var_names[1:N_RAISED]}
    assert sets[0][:2] == ["<b>raised", str(N_RAISED)]
    text = " ".join(page.get_text().split())
    assert "61 rows were summed by donor to 21 replicates" in text
    assert "Samples that share donor are taken as correlated" in text
    assert "in lone was not tested" in text
    assert "Skipped" in page.find(class_="warnings").get_text()


def test_every_contrast_gets_a_section_before_any_gets_two(plots, monkeypatch):
    monkeypatch.setattr(_report, "_MOST_SECTIONS", 2)
    page = page_of(
        "--design '~ donor + arm' --contrast 'arm,$t^$,ctrl' --contrast donor,a,b --within type --time-key arm"
    )
    assert sorted(title.get_text().partition(" in ")[0] for title in page("h2", id=True)) == ["$t^$ vs ctrl", "a vs b"]


@pytest.mark.parametrize(
    "line",
    [
        "--groupby arm --group ctrl --batch-key donor",
        "--groupby arm --group ctrl --method clipper --sample-key donor",
        f"{PAIRED} --tree family,gene",
        f"{PAIRED} --gene-key gene",
    ],
)
def test_every_method_has_a_report(plots, line):
    page = page_of(line)
    assert len(plots) >= 4
    assert len(cells_of(page("table")[-1])) == 10


def test_the_samples_are_the_sums_of_the_counts_that_were_tested(study, plots, monkeypatch):
    monkeypatch.setattr(_report, "_ROWS_AT_ONCE", 50)
    seen = []
    dm_pca = cw.pp.dm_pca
    monkeypatch.setattr(cw.pp, "dm_pca", lambda samples, **options: seen.append(samples) or dm_pca(samples, **options))
    ad.AnnData(np.log1p(study.X), study.obs, study.var, layers={"counts": study.X}).write_h5ad("in.h5ad")
    page_of(f"{PAIRED} --layer counts")
    sums = study.to_df().groupby([study.obs["donor"], study.obs["arm"]], observed=True).sum()
    np.testing.assert_array_equal(seen[0].X, sums.loc[list(zip(seen[0].obs["donor"], seen[0].obs["arm"], strict=True))])


def test_a_taxonomy_names_the_figures_and_adds_bars(plots):
    cells().write_h5ad("in.h5ad")
    page = page_of(PAIRED)
    _, volcano, _, _, bars = plots
    assert bars.get_ylabel() == "Share of counts (%)"
    assert [text.get_text() for text in volcano.texts[:N_RAISED]] == ["Genus0"] * N_RAISED
    assert "g__Genus0" in cells_of(page("table")[-1])[0][0]


def test_a_global_test_that_fails_leaves_its_reason(plots, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("Too few replicates.")

    monkeypatch.setattr(cw.tl, "global_test", refuse)
    assert "no global test. Too few replicates." in page_of(PAIRED).find(class_="warnings").get_text()


def test_a_report_that_cannot_be_written_leaves_no_output(plots, monkeypatch):
    def fill_disk(path, text, **_):
        path.write_bytes(text[:100].encode())
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_disk)
    assert "out.html was not written" in invoke(f"{PAIRED} --report out.html").stderr
    assert [path.name for path in Path().iterdir()] == ["in.h5ad"]


def test_the_global_test_takes_the_options_and_shows_what_chance_explains(plots):
    page = page_of(f"{PAIRED} --min-counts 3")
    stored = ad.read_h5ad("out.h5ad").uns["global_test"]
    assert stored["params"]["min_counts"] == 3
    assert float(cells_of(page("table")[1])[0][2]) == pytest.approx(1 / (1 + stored["results"]["residual_df"][0]), 0.01)
