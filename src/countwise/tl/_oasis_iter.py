"""Count and find the directions in which the samples of a table differ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import OasisNull
from .._core.design.results import spread
from .._slots import (
    Mask,
    Out,
    Outputs,
    Use,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("obsm")
def oasis_iter(
    adata: AnnData,
    *,
    max_comps: int = 10,
    level: float = 0.05,
    null: OasisNull = "multinomial",
    alpha0: float | None = None,
    n_splits: int = 5,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "oasis_iter",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    """Embed the samples in as many directions as are significant.

    The whole matrix is one table. Each direction is an OASIS contrast at right angles to those before it,
    chosen on one part of the counts and tested on the other. The search ends at the first bound above
    ``level``. Samples that fall into k + 1 groups give k directions.

    Parameters
    ----------
    adata
        Raw counts. The table, after ``mask_var``, must fit in memory.
    max_comps
        Stop after this many directions.
    level
        The level of each test.
    null
        ``"multinomial"``, or ``"dm"`` to allow Dirichlet-multinomial overdispersion.
    alpha0
        The concentration under ``null="dm"``. By default it is fitted on the table.
    n_splits
        The number of random splits. Each direction's best bound is multiplied by it.
    train_fraction
        The share of the counts on which directions are chosen.
    n_restarts
        Random starts of the search for each direction.
    out
        ``True`` returns the embedding and writes nothing.
        ``"obsm.<name>"`` is the place for the embedding; the other outputs take the same name.
    rng
        Seed of the splits and the starts; anything that :func:`numpy.random.default_rng` takes.

    Returns
    -------
    AnnData | None
        ``obsm["X_" + key_added]`` holds the orthonormal contrasts c and ``varm[key_added]`` the weights f (NaN
        outside ``mask_var``), with a column for each significant direction, refitted on the whole table.
        ``uns[key_added]`` has ``n_components``, ``alpha0``, and ``results`` with a row for each direction tested,
        the one that ended the search included.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_planted(30, 10, n_groups=3, depth=100)
    >>> cw.tl.oasis_iter(adata)
    >>> adata.uns["oasis_iter"]["n_components"]
    2
    """
    options: dict[str, Any] = {
        "max_comps": max_comps,
        "level": level,
        "null": null,
        "alpha0": alpha0,
        "n_splits": n_splits,
        "train_fraction": train_fraction,
        "n_restarts": n_restarts,
        "rng": rng,
    }
    counts = read_matrix(adata, "oasis_iter", layer=layer, n_jobs=n_jobs)
    in_use = read_mask(adata, mask_var)
    found = stats.oasis_iter(restrict(counts, in_use), **options)
    params = options | {"layer": layer, "mask_var": mask_var}
    entry = record("tl.oasis_iter", params, results=found.results, n_components=found.c.shape[1], alpha0=found.alpha0)
    return Outputs(
        found.c,
        obsm={f"X_{key_added}": found.c},
        varm={key_added: spread(found.f, in_use, np.nan)},
        uns={key_added: entry},
    )
