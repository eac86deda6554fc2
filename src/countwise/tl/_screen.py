"""Genes from a stored test of a screen's guides."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import stats
from .._core.arrays import Bools
from .._core.checks import about, alternatives, check_choice
from .._core.design.comparisons import joined
from .._core.design.labels import Labels, spelled_as_in
from .._core.design.results import Findings, feature_table, summary_table
from .._core.numerics.pvalues import Correction
from .._slots import Column, Out, Outputs, read_column, read_labels, record, shared_arguments
from .._slots.methods import PLAIN, SIDES, functions_that
from ..get._stored import StoredTest

if TYPE_CHECKING:
    from anndata import AnnData


def _test_of_guides(adata: AnnData, key: str | None) -> StoredTest:
    return StoredTest.find(adata, key, functions_that(lambda method: method.has_changes and method.unit == "features"))


@shared_arguments("uns", follows=lambda arguments: _test_of_guides(arguments["adata"], arguments["key"]).entry)
def screen_test(
    adata: AnnData,
    gene_key: Column,
    *,
    key: str | None = None,
    controls: Column | Sequence[str] | ArrayLike | None = None,
    correction: Correction = "bh",
    out: Out = False,
    key_added: str = "screen_test",
    copy: bool = False,
) -> Outputs:
    r"""Find the depleted and the enriched genes of a pooled screen, from a stored test of its guides.

    Only the guides' fold changes are used, so one sample against one is enough: a gene's guides are its replicates.
    Each fold change is scaled by the noise at its abundance. A gene's :math:`k` guides are then ranked with a pool
    of others, :math:`N` in all, and the statistic is van der Waerden's,

    .. math:: \sum_{i=1}^{k} \Phi^{-1}\left(\frac{r_i}{N + 1}\right),

    over its standard deviation when guides are shuffled. The pool is the controls, or else the guides of all genes
    that have not clearly changed.

    Parameters
    ----------
    adata
        Samples x guides, with a result of :func:`dm_regression`, :func:`dm_test` or :func:`clipper`. Each of its
        comparisons is tested and corrected on its own.
    gene_key
        The column of ``var`` that names each guide's gene.
    key
        The name of that result in ``uns``. It may be left out if there is only one.
    controls
        At least 20 guides with no effect: a boolean ``var`` column or mask, or names, each of a label of ``gene_key``
        or of a guide. Controls that cut nowhere make harmless genes look depleted. Leave this out unless many of
        the library's genes are expected to change.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested genes, for each direction apart.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            A row for each comparison and gene: ``within`` (if the guides' test had it), ``group``, ``feature`` (the
            gene), ``log2_fold_change`` (its guides' median, less the pool's), ``statistic`` (negative for depletion),
            the two-sided ``pvalue``, ``pvalue_adj``, ``neg_log10_pvalue``, ``tested`` and ``n_guides``. Guides that
            were not tested do not count, and a gene with no other has p = 1. After a regression there are also its
            ``numerator`` and ``denominator``.
        ``comparisons``
            A row for each comparison: ``n_tested`` genes, ``n_pool`` guides and their median, the ``baseline``.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.full((4, 2000), 300)
    >>> means[1:, :12] = 40
    >>> adata = ad.AnnData(np.random.default_rng(0).negative_binomial(20, 20 / (20 + means)))
    >>> adata.obs["day"] = ["start", "end", "end", "end"]
    >>> adata.var["gene"] = [f"gene{guide // 4}" for guide in range(2000)]
    >>> cw.tl.dm_regression(adata, "~ day", contrast=("day", "end", "start"))
    >>> cw.tl.screen_test(adata, "gene")
    >>> sorted(cw.get.results(adata, fdr=0.05, direction="down")["feature"])
    ['gene0', 'gene1', 'gene2']
    """
    check_choice("correction", correction, Correction)
    test = _test_of_guides(adata, key)
    _require_guides(adata, test, key_added)
    genes = read_labels(adata, "var", gene_key, "gene_key")
    is_control = None if controls is None else _read_controls(adata, controls, genes)
    findings = []
    for keys, guides in _comparisons(adata, test):
        found = _test_genes(joined(keys), guides, genes, is_control, correction)
        columns = {name: found.results[name].to_numpy() for name in found.results.columns.drop("feature")}
        columns |= {name: np.full(len(found.results), guides[name].iloc[0], object) for name in SIDES if name in guides}
        summary = {"n_tested": int(columns["tested"].sum()), "n_pool": found.n_pool, "baseline": found.baseline}
        findings.append(Findings(keys, columns, summary))
    params = {
        "gene_key": gene_key,
        "key": test.key,
        "controls": controls,
        "correction": correction,
        "reference": test.reference,
        "within": test.params.get("within"),
    }
    results = feature_table(findings, found.results["feature"])
    results = results.astype({name: "category" for name in SIDES if name in results})
    fields = {"results": results, "comparisons": summary_table(findings)}
    return Outputs(results, uns={key_added: record("tl.screen_test", params, **fields)})


@about("controls")
def _test_genes(
    name: str, guides: pd.DataFrame, genes: Labels, is_control: Bools | None, correction: Correction
) -> stats.ScreenTestResult:
    try:
        return stats.screen_test(
            guides["change"], genes, controls=is_control, abundance=guides["abundance"], correction=correction
        )
    except ValueError as error:
        raise ValueError(f"The genes of {name!r} cannot be tested. {error}") from None


@about("tree")
def _require_guides(adata: AnnData, test: StoredTest, key_added: str) -> None:
    """Require a test that gives each guide one fold change, and names it."""
    if key_added == test.key:
        raise ValueError(f"key_added={key_added!r} would replace the test of the guides. Choose another name.")
    if "branches" in test.entry or "tables" in test.entry:
        raise ValueError(
            f"{test.source} measures shares of a table or a clade. Test the guides without table_key and tree."
        )
    if test.params.get("feature_key") is not None:
        raise ValueError(f"{test.source} tests sums of guides. Test the guides without feature_key.")
    if (np.asarray(test.entry.get("comparisons", {}).get("n_coefficients_tested", 1)) > 1).any():
        raise ValueError(
            f"{test.source} tests several coefficients at once, so a guide is neither depleted nor enriched. "
            "Test the guides with a contrast of two levels."
        )
    if not adata.var_names.is_unique:
        repeated = adata.var_names[adata.var_names.duplicated()][0]
        raise ValueError(
            f"Several guides are named {repeated!r}. Give each a name of its own, and test the guides again."
        )


def _comparisons(adata: AnnData, test: StoredTest) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    """Yield each comparison's keys, and its guides' rows in the order of ``var``, with ``change`` and ``abundance``."""
    table = test.table()
    # Shrunk fold changes would rank guides by their precision too.
    table = table.assign(change=table[PLAIN].where(table["tested"]), abundance=test.method.abundance.of(table))
    key_columns = [name for name in ("within", "group") if name in table]
    for labels, rows in table.groupby(key_columns, observed=True):
        guides = rows.set_axis(pd.Index(rows["feature"].to_numpy(object)))
        if len(unknown := adata.var_names.difference(guides.index)):
            raise ValueError(f"{test.source} has no guide {unknown[0]!r}. Test the guides again.")
        yield dict(zip(key_columns, map(str, labels), strict=True)), guides.loc[adata.var_names]


@about("controls")
def _read_controls(adata: AnnData, controls: str | Sequence[str] | ArrayLike, genes: Labels) -> Bools:
    """Read a boolean column, a mask, or names of genes and of guides."""
    if isinstance(controls, str) and controls in adata.var.columns:
        controls = read_column(adata, "var", controls, "controls")
        if pd.api.types.infer_dtype(np.asarray(controls), skipna=False) != "boolean":
            raise ValueError("A column of adata.var for controls must be True for the control guides, else False.")
    values = np.atleast_1d(np.asarray(controls))
    if pd.api.types.infer_dtype(values, skipna=False) == "boolean":
        if isinstance(controls, pd.Series) and controls.index.is_unique and adata.var_names.isin(controls.index).all():
            values = controls.loc[adata.var_names].to_numpy()
        return values.astype(bool)
    known = {*genes.names, *adata.var_names}
    names = [spelled_as_in(known, name) for name in values]
    if unknown := [name for name in names if name not in known]:
        raise KeyError(
            f"controls names {unknown[0]!r}, which is no guide, no label of {genes.source} and no column. "
            f"{alternatives(unknown[0], genes.names)}"
        )
    of_control_gene = np.isin(genes.codes, np.flatnonzero(pd.Index(genes.names).isin(names)))
    return of_control_gene | adata.var_names.isin(names)
