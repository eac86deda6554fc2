"""How the likelihood depends on the concentration."""

from __future__ import annotations

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import HoldOut
from .._slots import (
    Mask,
    Out,
    Outputs,
    Use,
    read_mask,
    read_matrix,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def alpha_profile(
    adata: AnnData,
    *,
    grid: ArrayLike | None = None,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    hold_out: HoldOut = "samples",
    test_fraction: float = 0.2,
    rng: Seed = 0,
    out: Out = False,
    key_added: str = "alpha_profile",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    """Trace the Dirichlet-multinomial log-likelihood per count along the concentration ``alpha0``.

    There are two curves: all the counts at their pooled composition, and held-out counts at the composition of
    the rest. A flat top means that the exact value matters little; a curve that only rises means that the counts
    are not overdispersed. Features with no counts are dropped first.

    Parameters
    ----------
    adata
        Raw counts, in memory.
    grid
        Values of ``alpha0``. By default 41, over two decades on either side of the estimate.
    hold_out
        ``"samples"`` tests on whole samples. ``"counts"`` thins every sample, for studies with few of them.
    test_fraction
        The share of samples or counts that is held out.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``. Its ``results`` have a row for each ``alpha0``, in rising order:
        ``log_likelihood_per_count``, ``gain_per_count`` over the multinomial, and both with the prefix ``held_out_``.
        Beside them are the maxima of the curves, ``alpha0`` and ``alpha0_held_out``, and ``alpha0_moments``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.alpha_profile(adata, grid=[10, 1000, 100_000])
    >>> results = adata.uns["alpha_profile"]["results"]
    >>> float(results.set_index("alpha0")["held_out_gain_per_count"].idxmax())
    1000.0
    """
    counts = read_matrix(adata, "alpha_profile", layer=layer, n_jobs=n_jobs)
    traced = stats.alpha_profile(
        counts, grid=grid, mask=read_mask(adata, mask_var), hold_out=hold_out, test_fraction=test_fraction, rng=rng
    )
    params = {"layer": layer, "mask_var": mask_var, "hold_out": hold_out, "test_fraction": test_fraction, "rng": rng}
    return Outputs(traced.results, uns={key_added: record("tl.alpha_profile", params, **vars(traced))})
