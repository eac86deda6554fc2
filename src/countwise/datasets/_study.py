"""A simulated single-cell study with donors, two conditions and cell types."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Seed
from .._core.checks import check_integer
from .._core.docstrings import documented

_CONDITIONS = ("ctrl", "stim")
#: Each type's share of the cells, by condition.
_SHARES = {"T": (0.5, 0.45), "B": (0.35, 0.3), "monocyte": (0.15, 0.25)}
#: Standard deviations of the logarithm: of a gene's share between types, donors and samples; of a type's share between
#: samples; and of a cell's depth.
_TYPE_SD, _DONOR_SD, _SAMPLE_SD, _MIX_SD, _DEPTH_SD = 0.7, 0.3, 0.1, 0.1, 0.3
_DEPTH = 1500
#: One gene in so many is raised by the stimulus, and as many are lowered.
_CHANGED_ONE_IN = 20


@documented
def simulate_study(n_donors: int = 4, n_cells: int = 200, n_genes: int = 1000, *, rng: Seed = 0) -> AnnData:
    """Simulate cells of donors who each give a control and a stimulated sample.

    The stimulus raises a twentieth of the genes and lowers as many, two- to fourfold and alike in every cell type. It
    also makes monocytes commoner. Donors differ in every gene.

    Parameters
    ----------
    n_donors
        How many pairs of samples.
    n_cells
        The cells of each sample.
    n_genes
        The columns of the matrix.

    Returns
    -------
    AnnData
        Sparse counts, with ``obs["donor"]``, ``obs["condition"]`` (``"ctrl"`` or ``"stim"``) and ``obs["cell_type"]``
        (``"T"``, ``"B"`` or ``"monocyte"``). ``var["true_log2_fold_change"]`` is the change of a gene's abundance.

    Examples
    --------
    >>> import countwise as cw
    >>> cw.datasets.simulate_study().shape
    (1600, 1000)
    """
    n_donors = check_integer("n_donors", n_donors)
    n_cells = check_integer("n_cells", n_cells)
    n_genes = check_integer("n_genes", n_genes)
    generator = np.random.default_rng(rng)
    by_type = generator.lognormal(0, 1.2, n_genes) * generator.lognormal(0, _TYPE_SD, (len(_SHARES), n_genes))
    by_donor = generator.lognormal(0, _DONOR_SD, (n_donors, n_genes))
    n_changed = 2 * (n_genes // _CHANGED_ONE_IN)
    changes = np.zeros(n_genes)
    changes[:n_changed] = generator.uniform(1, 2, n_changed) * np.resize([1, -1], n_changed)

    blocks = []
    labels = []
    for donor, condition in product(range(n_donors), range(len(_CONDITIONS))):
        profiles = by_type * by_donor[donor] * generator.lognormal(0, _SAMPLE_SD, by_type.shape)
        profiles *= 2.0 ** (changes * condition)
        profiles /= profiles.sum(axis=1, keepdims=True)
        mix = np.array(list(_SHARES.values()))[:, condition] * generator.lognormal(0, _MIX_SD, len(_SHARES))
        types = generator.choice(len(_SHARES), n_cells, p=mix / mix.sum())
        depths = _DEPTH * generator.lognormal(0, _DEPTH_SD, (n_cells, 1))
        blocks.append(sparse.csr_matrix(generator.poisson(depths * profiles[types]), dtype=np.float32))
        cell_types = np.array(list(_SHARES))[types]
        labels.append({"donor": f"donor{donor + 1}", "condition": _CONDITIONS[condition], "cell_type": cell_types})

    obs = pd.concat(map(pd.DataFrame, labels), ignore_index=True).astype(object).astype("category")
    obs.index = pd.Index([f"cell_{number}" for number in range(len(obs))], dtype=object)
    genes = pd.Index([f"gene_{number}" for number in range(n_genes)], dtype=object)
    var = pd.DataFrame({"true_log2_fold_change": changes}, index=genes)
    return AnnData(sparse.vstack(blocks, format="csr"), obs=obs, var=var)
