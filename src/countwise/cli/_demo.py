"""``countwise demo``: the whole workflow, with no download."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from ._compile import compiling_meanwhile
from ._job import Settings
from ._options import FOLDER, with_settings
from ._outputs import check_free, save_figure, write_h5ad

if TYPE_CHECKING:
    from anndata import AnnData

_MARKED = "CD19+ B"
_TITLES = {
    "pbmc": "PBMCs (Zheng et al. 2017)",
    "simulated_study": "Simulated study of paired donors",
    "simulated_strains": "Simulated strains",
}
#: For each data set, its figures: a name, a function of ``countwise.pl`` and that function's arguments.
_FIGURES: dict[str, list[tuple[str, str, dict[str, Any]]]] = {
    "pbmc": [
        ("shrinkage", "shrinkage", {}),
        (
            "depth_coupling",
            "depth_coupling",
            {"keys": ["X", "dm_residuals", "dm_scores", "pca"], "groupby": "cell_type"},
        ),
        ("scores_pca", "embedding", {"basis": "pca", "color": "cell_type"}),
        ("markers", "volcano", {"key": "dm_test", "group": _MARKED}),
        ("oasis_iter", "embedding", {"basis": "oasis_iter", "color": "cell_type"}),
    ],
    "simulated_study": [
        ("volcano", "volcano", {"key": "dm_regression", "within": "T"}),
        ("features", "features", {"key": "dm_regression", "within": "T"}),
    ],
    "simulated_strains": [
        ("pvalues", "pvalue_ecdf", {"key": "oasis", "subset": "null"}),
        ("spectrum", "spectrum", {}),
        ("embedding_aggregation", "embedding", {"basis": "embedding_aggregation", "color": "substrain"}),
        ("counts_aggregation", "embedding", {"basis": "counts_aggregation", "color": "substrain"}),
    ],
}


@click.command()
@with_settings
@click.option("-o", "--output", type=FOLDER, default="demo-output", help="The folder to write to.")
def demo(settings: Settings, output: Path) -> None:
    """Run the whole workflow on real PBMC counts, a simulated study of donors and simulated strains.

    Example: countwise demo -o demo-output
    """
    figures = {
        output / f"{data}_{name}.png": (data, function, options)
        for data, plots in _FIGURES.items()
        for name, function, options in plots
    }
    files = {output / f"{data}.h5ad": data for data in _FIGURES}
    check_free([*files, *figures], [], force=settings.force)
    with compiling_meanwhile(settings, "OASIS", "regression"):
        results = {"pbmc": _pbmc(settings), "simulated_study": _study(settings)}
    results["simulated_strains"] = _strains(settings)
    writers: dict[Path, Any] = {path: partial(write_h5ad, results[data]) for path, data in files.items()}
    for path, (data, function, options) in figures.items():
        writers[path] = partial(save_figure, partial(_titled, data, function, **options), results[data])
    settings.write(writers)


def _titled(data: str, function: str, adata: AnnData, **options: Any) -> Any:
    ax = getattr(cw.pl, function)(adata, **options)
    ax.figure.draw_without_rendering()
    box = ax.get_position()  # A legend beside the axes moves them off the figure's centre.
    ax.figure.suptitle(_TITLES[data], x=(box.x0 + box.x1) / 2)
    return ax


def _pbmc(settings: Settings) -> AnnData:
    adata = cw.datasets.pbmc()
    threads = settings.threads
    settings.say(f"PBMCs (real counts): {adata.n_obs} cells x {adata.n_vars} genes, {adata.X.nnz:,} nonzeros")
    cw.pp.dm_residuals(adata, n_jobs=threads)
    cw.pp.dm_scores(adata, n_jobs=threads)
    alpha0 = adata.uns["dm_residuals"]["alpha0"]
    settings.say(f"  pp.dm_residuals and pp.dm_scores: two layers as sparse as the counts, at alpha0 = {alpha0:.0f}")
    cw.pp.dm_pca(adata, rng=settings.seed, n_jobs=threads)
    settings.say(f"  pp.dm_pca: {adata.uns['dm_pca']['n_signal']} components stand above the noise")
    cw.tl.dm_test(adata, "cell_type", n_jobs=threads)
    markers = cw.get.results(adata, "dm_test", group=_MARKED)["feature"].head(3)
    settings.say(f"  tl.dm_test: the markers of {_MARKED} cells are {', '.join(markers)}")
    cw.tl.oasis_test(adata, within="cell_type", rng=settings.seed, n_jobs=threads)
    effects = adata.uns["oasis"]["results"]["effect_size"]
    settings.say(
        f"  tl.oasis_test within each cell type: {effects.idxmax()} is the most mixed (effect size {effects.max():.2f})"
    )
    cw.tl.oasis_iter(adata, max_comps=4, rng=settings.seed, n_jobs=threads)
    settings.say(f"  tl.oasis_iter: {adata.uns['oasis_iter']['n_components']} significant directions of 4 sought\n")
    return adata


def _study(settings: Settings) -> AnnData:
    adata = cw.datasets.simulate_study(rng=settings.seed)
    settings.say(f"A study (simulated): {adata.obs['donor'].nunique()} donors in two conditions, {adata.n_obs:,} cells")
    cw.tl.dm_regression(adata, "~ donor + condition", sample_key="donor", within="cell_type", n_jobs=settings.threads)
    found = cw.get.results(adata, "dm_regression", fdr=0.05, annotations="true_log2_fold_change")
    n_changed = (adata.var["true_log2_fold_change"] != 0).sum()
    for cell_type, changes in found.groupby("within", observed=True)["true_log2_fold_change"]:
        n_true = (changes != 0).sum()
        calls = f"{n_true} of {n_changed} changed genes, {len(changes) - n_true} others"
        settings.say(f"  tl.dm_regression in {cell_type} at 5% FDR: {calls}")
    settings.say("")
    return adata


def _strains(settings: Settings) -> AnnData:
    adata = cw.datasets.simulate_strains(rng=settings.seed)
    threads = settings.threads
    settings.say(f"Strains (simulated): {adata.n_obs} samples, {adata.var['anchor'].nunique()} anchor x target tables")
    cw.tl.oasis_test(adata, table_key="anchor", rng=settings.seed, n_jobs=threads)
    called = adata.uns["oasis"]["results"]["pvalue_adj"] <= 0.05
    adata.var["null"] = adata.var["marks"] == "none"
    planted = ~called.index.isin(adata.var.loc[adata.var["null"], "anchor"])
    settings.say(
        f"  tl.oasis_test at 5% FDR: {called[planted].sum()} of {planted.sum()} planted tables, "
        f"{called[~planted].sum()} of {(~planted).sum()} others"
    )
    cw.tl.embedding_aggregation(adata, n_jobs=threads)
    cw.tl.counts_aggregation(adata, rng=settings.seed, n_jobs=threads)
    in_first = (adata.obs["strain"] == adata.obs["strain"].iloc[0]).to_numpy()
    for name in ("embedding_aggregation", "counts_aggregation"):
        agreement = ((adata.obsm[f"X_{name}"][:, 0] > 0) == in_first).mean()
        settings.say(f"  tl.{name}: component 1 gives the strain of {max(agreement, 1 - agreement):.0%} of samples")
    settings.say("")
    return adata
