"""Anchor-by-target tables of samples infected with two strains."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Array, Seed
from .._core.checks import check_integer
from .._core.docstrings import documented
from ._tables import check_depth, check_share

_LENGTH = 27
_MARKS = ("strain", "substrain", "none")


@documented
def simulate_strains(
    n_samples: int = 60,
    n_anchors: int = 200,
    *,
    depth: float = 50.0,
    error_rate: float = 0.02,
    strain_fraction: float = 0.2,
    substrain_fraction: float = 0.1,
    rng: Seed = 0,
) -> AnnData:
    """Simulate the targets that follow each anchor in the reads of two strains, one of which has a sub-strain.

    Half of the samples carry strain A. The rest carry B, as sub-strain B.1 or B.2. At a strain anchor, all of B
    has a substitution in its target; at a sub-strain anchor, only B.2 has. At the others all samples agree. A
    sequencing error changes one base of a read's target, which adds many rare targets to every table.

    Parameters
    ----------
    n_samples
        At least 4.
    n_anchors
        The number of tables.
    depth
        The mean reads of a sample at an anchor. Samples and anchors vary around it log-normally.
    error_rate
        The share of reads with an error.
    strain_fraction, substrain_fraction
        The shares of anchors that tell A from B, and B.2 from the rest.

    Returns
    -------
    AnnData
        CSR counts of samples x (anchor, target) pairs, with ``var["anchor"]`` and ``var["target"]``. The truth is
        in ``obs["strain"]``, ``obs["substrain"]``, ``var["marks"]`` (what the anchor tells apart: ``"strain"``,
        ``"substrain"`` or ``"none"``) and ``var["allele"]`` (``"reference"``, ``"variant"`` or ``"error"``).

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> adata.obs["substrain"].value_counts().to_dict()
    {'A': 30, 'B.1': 15, 'B.2': 15}
    """
    n_samples = check_integer("n_samples", n_samples, 4)
    n_anchors = check_integer("n_anchors", n_anchors)
    depth = check_depth(depth)
    error_rate = check_share("error_rate", error_rate)
    marked = check_share("strain_fraction", strain_fraction) + check_share("substrain_fraction", substrain_fraction)
    check_share("strain_fraction + substrain_fraction", marked)
    generator = np.random.default_rng(rng)
    lineage = generator.permutation(np.array([0, 1, 0, 2])[np.arange(n_samples) % 4])
    cuts = np.rint(np.array([strain_fraction, marked]) * n_anchors)
    marks = generator.permutation(np.searchsorted(cuts, np.arange(n_anchors), side="right"))

    scales = generator.lognormal(-0.045, 0.3, n_samples + n_anchors)
    reads = generator.poisson(depth * np.outer(scales[:n_samples], scales[n_samples:]))
    errors = generator.binomial(reads, error_rate).ravel()
    sample, anchor = np.divmod(
        np.concatenate([np.arange(reads.size), np.repeat(np.arange(reads.size), errors)]), n_anchors
    )
    values = np.concatenate([reads.ravel() - errors, np.ones(errors.sum(), np.int64)])
    variant = lineage[sample] > marks[anchor]
    # An error is one of three other bases at one of the places after the first, where the variant lies.
    error = np.concatenate([np.zeros(reads.size, np.int64), generator.integers(3, 3 * _LENGTH, errors.sum())])
    shape = (n_anchors, 3 * _LENGTH, 2)
    seen = values > 0
    pairs, column = np.unique(np.ravel_multi_index((anchor, error, variant), shape)[seen], return_inverse=True)
    counts = sparse.csr_matrix((values[seen], (sample[seen], column)), shape=(n_samples, len(pairs)), dtype=np.int32)

    anchor, error, is_variant = np.unravel_index(pairs, shape)
    anchors, targets = generator.integers(4, size=(2, n_anchors, _LENGTH), dtype=np.uint8)
    targets = targets[anchor]
    targets[:, 0] += is_variant.astype(np.uint8)
    targets[np.arange(len(pairs)), error // 3] += np.where(error > 0, error % 3 + 1, 0).astype(np.uint8)
    anchor_names = _spell(anchors)[anchor]
    target_names = _spell(targets % 4)
    var = {
        "anchor": pd.Categorical(anchor_names),
        "target": pd.Categorical(target_names),
        "marks": pd.Categorical.from_codes(marks[anchor], pd.Index(_MARKS)),
        "allele": pd.Categorical.from_codes(
            np.where(error > 0, 2, is_variant), pd.Index(["reference", "variant", "error"])
        ),
    }
    obs = {
        "strain": pd.Categorical.from_codes(lineage.clip(0, 1), pd.Index(["A", "B"])),
        "substrain": pd.Categorical.from_codes(lineage, pd.Index(["A", "B.1", "B.2"])),
    }
    return AnnData(
        counts,
        obs=pd.DataFrame(obs, index=[f"sample_{i}" for i in range(n_samples)]),
        var=pd.DataFrame(var, index=[f"{a}_{t}" for a, t in zip(anchor_names, target_names, strict=True)]),
        uns={"simulation": {"depth": depth, "error_rate": error_rate}},
    )


def _spell(bases: Array) -> Array:
    return np.frombuffer(b"ACGT", np.uint8)[bases].view(f"S{_LENGTH}").ravel().astype(str).astype(object)
