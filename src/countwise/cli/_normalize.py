"""``countwise normalize``."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from ._job import FORMAT_OPTIONS, JOINING_OPTIONS, Job
from ._options import EXISTING, given, refuse_without, with_job
from ._scheduler import ClusterJob, with_scheduler

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame

_ENTRIES_AT_ONCE = 1 << 20


@click.command()
@with_job
@with_scheduler
@click.option("--transform", type=click.Choice(["residuals", "scores"]), default="residuals", help="Scores suit PCA.")
@click.option("--alpha0", type=float, help="Use this concentration instead of fitting it.")
@click.option("--batch-key", help="A sample column; each batch gets its own composition.")
@click.option("--pca", is_flag=True, help="Also store the principal components of pp.dm_pca.")
@click.option("--n-comps", type=click.IntRange(1), default=50, help="How many components, with --pca.")
@click.option("--tree", type=EXISTING, help="A Newick file or .qza: compute tree residuals.")
@click.option(
    "--concentration",
    type=click.Choice(["node", "depth", "global"]),
    default="node",
    help="What shares one, in a tree.",
)
def normalize(
    job: Job,
    transform: str,
    alpha0: float | None,
    batch_key: str | None,
    pca: bool,
    n_comps: int,
    tree: Path | None,
    concentration: Any,
) -> None:
    """Normalise counts to Dirichlet-multinomial residuals or scores.

    An h5ad or zarr file is streamed in bounded memory, unless it is to be joined to a sheet or a tree, read from
    --raw, or written with --tsv or --figures.
    The TSV has a row for each nonzero value. --pca adds obsm['X_pca'], found from the counts whatever --transform is.

    Example: countwise normalize table.qza --tree rooted-tree.qza -o residuals.h5ad
    """
    if isinstance(job, ClusterJob) and (tree or job.tsv):
        raise click.UsageError("--tree and --tsv need the counts in memory: leave them or --scheduler out.")
    if not pca:
        refuse_without("--pca", "n_comps")
    if tree is not None:
        if pca:
            raise click.UsageError(
                "--pca finds components of the features, not of a tree's branches: drop it or --tree."
            )
        if transform != "residuals" or batch_key is not None:
            raise click.UsageError("--tree gives residuals without batches: drop --transform and --batch-key.")
        return _on_tree(job, tree, concentration, alpha0)
    refuse_without("--tree", "concentration")
    key: Any = f"dm_{transform}"
    figures = _figures(job, key, pca, batch_key)
    job.check_outputs(figures)
    options: dict[str, Any] = {"alpha0": alpha0, "batch_key": batch_key, **job.common}
    if _streams(job):
        job.say(f"Streaming {job.inputs[0]}")
        for flag in given(*FORMAT_OPTIONS):
            logging.getLogger("countwise").warning("%s has no effect on an h5ad or zarr file.", flag)
        job.output.parent.mkdir(parents=True, exist_ok=True)
        fit = cw.io.transform_file(
            job.inputs[0],
            job.output,
            transform=key,
            n_comps=n_comps if pca else None,
            rng=job.seed,
            overwrite=job.force,
            **options,
        )
        components = "Stored the principal components in obsm['X_pca']\n" if pca else ""
        return job.say(f"alpha0 = {fit.alpha0:.6g}\n{components}Wrote {job.output}")
    adata = job.read()
    if pca:
        cw.pp.dm_pca(adata, n_comps=n_comps, rng=job.seed, **options)
        getattr(cw.pp, key)(adata, **options | {"alpha0": None, "fit_from": _fit_of_components(adata)})
        adata.uns[key]["params"] |= {"fit_from": False} | ({} if alpha0 is None else {"alpha0": alpha0})
    else:
        getattr(cw.pp, key)(adata, **options)
    job.say(f"alpha0 = {adata.uns[key]['alpha0']:.6g}")
    if pca:
        job.say(f"{adata.uns['dm_pca']['n_signal']} of {adata.obsm['X_pca'].shape[1]} components stand above the noise")
    features = adata.var_names if job.values_slot == "layers" else adata.uns[key]["var"].index
    table = partial(_nonzeros, getattr(adata, job.values_slot)[key], adata.obs_names, features, "feature", key)
    return job.save(adata, table, figures)


def _fit_of_components(adata: AnnData) -> AnnData:
    """Return the fit that ``pp.dm_pca`` has just stored, apart from any that the input came with."""
    from anndata import AnnData

    entry = adata.uns["dm_pca"]
    # As a given alpha0, an infinite one gets no warning, which is meant for other samples than the fitted ones.
    entry = entry | {"params": entry["params"] | {"alpha0": entry["alpha0"]}}
    with warnings.catch_warnings(action="ignore"):  # Of repeated names, which the reader has reported.
        return AnnData(var=adata.var, varm=dict(adata.varm), uns={"dm_pca": entry})


def _figures(job: Job, key: str, pca: bool, batch_key: str | None) -> dict[str, Callable[..., Any]]:
    """Return the plots for --figures by name. That of shrinkage needs the counts in memory."""
    figures: dict[str, Callable[..., Any]] = {}
    if job.figures is None:  # Matplotlib is then never imported.
        return figures
    if not isinstance(job, ClusterJob):
        figures["shrinkage"] = partial(cw.pl.shrinkage, key=key)
    if pca:
        figures["pca"] = partial(cw.pl.embedding, basis="pca", color=batch_key)
    if not figures:
        raise click.UsageError("With --scheduler, only --pca has a figure: add it, or leave --figures out.")
    return figures


def _on_tree(job: Job, tree: Path, concentration: Any, alpha0: float | None) -> None:
    job.check_outputs(["tree_dispersion"], tree)
    adata = job.read()
    key = "dtm_residuals"
    cw.pp.dtm_residuals(adata, cw.io.read_newick(tree), concentration=concentration, alpha0=alpha0, **job.common)
    branches = adata.uns[key]["branches"].index
    job.say(f"{len(branches):,} branches, log-likelihood {adata.uns[key]['log_likelihood']:,.1f}")
    table = partial(_nonzeros, adata.obsm[key], adata.obs_names, branches, "branch", key)
    job.save(adata, table, {"tree_dispersion": cw.pl.tree_dispersion})


def _streams(job: Job) -> bool:
    """Say whether the input is one AnnData file that can be read by rows, and nothing asked for needs more."""
    import h5py
    import zarr

    path = job.inputs[0]
    if (
        isinstance(job, ClusterJob)
        or job.inputs[1:]
        or given(*JOINING_OPTIONS)
        or job.tsv
        or job.figures
        or path.suffix.lower() not in (".h5ad", ".zarr")
    ):
        return False

    def by_rows(root: Any) -> bool:
        if "mod" in root:  # MuData, of which the reader takes one modality.
            return False
        matrix = root.get(_stored_path(job))
        return matrix is None or matrix.attrs.get("encoding-type") in ("csr_matrix", b"csr_matrix", "array", b"array")

    try:
        if path.is_dir():
            return by_rows(zarr.open_group(path, mode="r"))
        with h5py.File(path) as file:
            return by_rows(file)
    except (OSError, ValueError):  # The reader says what is wrong with the file.
        return False


def _stored_path(job: Job) -> str:
    """Return the path of the counts inside the file."""
    if job.use is None:
        return "X" if job.layer is None else f"layers/{job.layer}"
    return "raw/X" if job.use == "raw" else job.use.replace(".", "/", 1)


def _nonzeros(matrix: Any, samples: Any, columns: Any, column_kind: str, value: str) -> Iterator[DataFrame]:
    import pandas as pd

    step = max(1, _ENTRIES_AT_ONCE * matrix.shape[0] // max(matrix.nnz, 1))
    for start in range(0, matrix.shape[0], step):
        piece = matrix[start : start + step].tocoo()
        yield pd.DataFrame({"sample": samples[start + piece.row], column_kind: columns[piece.col], value: piece.data})
