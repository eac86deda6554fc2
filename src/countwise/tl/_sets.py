"""Sets of features, tested against the design and the contrasts of a stored regression."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import stats
from .._core.design.comparisons import joined
from .._core.design.sets import SetsLike
from .._core.numerics.pvalues import Correction
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    in_memory,
    optional_labels,
    read_column,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
)
from .._slots.features import feature_labels
from ..get._stored import StoredTest
from ._regression import of_mask, read_normalize

if TYPE_CHECKING:
    from anndata import AnnData


def _regression(adata: AnnData, key: str | None) -> StoredTest:
    return StoredTest.find(adata, key, ["tl.dm_regression"])


@shared_arguments("uns", follows=lambda arguments: _regression(arguments["adata"], arguments["key"]).entry)
def set_test(
    adata: AnnData,
    sets: SetsLike,
    key: str | None = "dm_regression",
    *,
    feature_names: Column | None = None,
    min_features: int = 3,
    correction: Correction = "bh",
    layer: str | None = None,
    use: Use = None,
    out: Out = False,
    key_added: str = "set_test",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    """Test whether the features of each set, such as the genes of a pathway, together follow a regression's contrasts.

    A set's score in each replicate is the sum of its members' standardised scores under the null model. That one column
    is tested against the design, with the replicates or the subjects as the units, so the test holds however the
    members are correlated. It asks whether the members move one way on the whole, and not whether they move more than
    other features do. The counts are read again.

    Parameters
    ----------
    adata
        Raw counts, with a result of :func:`dm_regression`. Its design, contrasts, replicates and library sizes are
        used, in each group of its ``within``. Sets are tested against no change, whatever its ``log2_threshold``.
    sets
        A dictionary of each set's members, the path of a GMT file, or a table as decoupler has them: ``source``,
        ``target`` and perhaps ``weight``, which is negative for a member that should move the other way.
    key
        The name of the regression in ``uns``.
    feature_names
        The column of ``var`` with the names that the sets use, such as symbols where ``var_names`` are Ensembl ids.
    min_features
        A set with fewer members among the tested features is not tested. It gets p = 1.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested sets of each comparison.
    layer
        Read ``adata.layers[layer]``. By default the counts are where the regression found them.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            A row for each comparison and set: ``within`` (if the regression had it), ``group`` (the contrast),
            ``feature`` (the set), ``n_features`` that were tested, ``statistic`` with its ``df``, ``pvalue``,
            ``pvalue_adj``, ``neg_log10_pvalue`` and ``tested``. The statistic is a t, positive if the set is higher in
            ``numerator`` than in ``denominator``; for several coefficients at once it is an F. ``log2_fold_change`` is
            a weighted mean over the members, which understates large changes.
        ``comparisons``
            A row for each comparison: ``n_replicates``, ``n_tested`` sets and ``n_coefficients_tested``.
        ``skipped``
            The comparisons that could not be tested, each with its ``reason``.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.full((8, 500), 200.0)
    >>> means[4:, :20] *= 1.2
    >>> adata = ad.AnnData(np.random.default_rng(0).negative_binomial(50, 50 / (50 + means)))
    >>> adata.obs["condition"] = ["ctrl"] * 4 + ["stim"] * 4
    >>> cw.tl.dm_regression(adata, "~ condition")
    >>> cw.tl.set_test(adata, {"raised": adata.var_names[:20], "other": adata.var_names[20:40]})
    >>> cw.get.results(adata, "set_test", fdr=0.05, direction="up")["feature"].tolist()
    ['raised']
    """
    regression = _regression(adata, key)
    _require_repeatable(regression, key_added)
    asked = regression.params
    matrix = read_matrix(adata, "set_test", layer=layer, n_jobs=n_jobs)
    in_use = read_mask(adata, asked.get("mask_var"))
    names = None if feature_names is None else read_column(adata, "var", feature_names, "feature_names")
    groups = None
    if (feature_key := asked.get("feature_key")) is not None:
        groups = of_mask(feature_labels(adata, feature_key, asked.get("taxonomy_key")), in_use)
    found = stats.set_test(
        restrict(matrix, in_use),
        sets,
        asked["design"],
        _contrasts(regression),
        reduced=asked.get("reduced"),
        feature_names=None if names is None else names.to_numpy(object)[in_use],
        covariates=in_memory(adata.obs),
        samples=optional_labels(adata, asked.get("sample_key"), "sample_key"),
        within=optional_labels(adata, asked.get("within"), "within"),
        normalize=read_normalize(adata, asked["normalize"], in_use),
        feature_groups=groups,
        min_counts=int(asked["min_counts"]),
        min_features=min_features,
        correction=correction,
    )
    _require_same_replicates(adata, regression, found.replicates)
    params = {
        "key": regression.key,
        "feature_names": feature_names,
        "min_features": min_features,
        "correction": correction,
        "layer": layer,
        "reference": regression.reference,
        "within": asked.get("within"),
    }
    fields = _by_group(found, str(regression.table()["group"].iloc[0]))
    return Outputs(fields["results"], uns={key_added: record("tl.set_test", params, **fields)})


def _require_repeatable(regression: StoredTest, key_added: str) -> None:
    """Require a regression of features' abundance whose arguments were all stored."""
    source = regression.source
    if key_added == regression.key:
        raise ValueError(f"key_added={key_added!r} would replace the regression. Choose another name.")
    if "branches" in regression.entry or "tables" in regression.entry:
        raise ValueError(f"{source} measures shares of a table or a clade. Run it without table_key and tree.")
    if "weights" not in regression.entry:
        raise ValueError(f"{source} was stored by an older countwise, without its contrast. Run dm_regression again.")
    if regression.params["design"] == "<matrix>":
        raise ValueError(
            f"The design of {source} was a table, which is not stored. Put its columns in adata.obs and give "
            "dm_regression a formula, or pass the table to countwise.stats.set_test."
        )
    if isinstance(normalize := regression.params["normalize"], str) and normalize == "<table>":
        raise ValueError(
            f"The factors of {source} were a table, which is not stored. Keep them in a layer, and run dm_regression "
            "with normalize='layers.<name>'."
        )


def _contrasts(regression: StoredTest) -> Any:
    """Return the stored contrasts: in words where they were given so, and otherwise as weights."""
    asked = regression.params
    weights = {
        str(name): rows.astype({"coefficient": object})
        .pivot(index="row", columns="coefficient", values="weight")
        .fillna(0.0)
        for name, rows in regression.entry["weights"].groupby("contrast", observed=True, sort=False)
    }
    if "" not in weights:
        return weights | json.loads(asked["contrasts"])
    contrast = asked.get("contrast")
    is_worded = isinstance(contrast, str | None) and not str(contrast).startswith("<") and "contrasts" not in asked
    return contrast if is_worded else regression.contrasted or weights[""]


def _require_same_replicates(adata: AnnData, regression: StoredTest, replicates: pd.DataFrame) -> None:
    """Refuse to pass off as the regression's a test of other samples or other counts."""
    stored = regression.entry["replicates"]
    keys = [name for name in ("within", "contrast") if name in stored]

    def sizes(table: pd.DataFrame, names: Any) -> pd.Series:
        return table["library_size"].groupby([np.asarray(table[key], str) for key in keys] + [np.asarray(names)]).sum()

    now, before = sizes(replicates, adata.obs_names[replicates["row"]]).align(sizes(stored, stored.index), join="left")
    if not np.allclose(now, before, rtol=1e-3):
        raise ValueError(
            f"The samples, the features or the counts have changed since {regression.source} was computed. Run "
            "dm_regression again."
        )


def _by_group(found: stats.SetTestResult, lone_group: str) -> dict[str, pd.DataFrame]:
    """Name the comparisons by ``within`` and ``group``, as :func:`countwise.get.results` does the regression's."""
    results, skipped = (table.rename(columns={"contrast": "group"}) for table in (found.results, found.skipped))
    if "group" not in results:
        results.insert(int("within" in results), "group", pd.Categorical([lone_group]).repeat(len(results)))
    keys = results[[name for name in ("within", "group") if name in results]].drop_duplicates()
    names = [joined(dict(row)) for _, row in keys.iterrows()]
    comparisons = found.comparisons.select_dtypes("number").set_axis(pd.Index(names))
    return {"results": results, "comparisons": comparisons, "skipped": skipped}
