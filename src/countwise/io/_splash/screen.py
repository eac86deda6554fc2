"""Test a whole run bin by bin, correct once, and keep the significant anchors."""

from __future__ import annotations

import logging
import os
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.arrays import Floats, Seed
from ..._core.checks import check_allocation, check_choice
from ..._core.design.choices import GroupingRule, OasisMethod, OasisNull
from ..._core.design.comparisons import Design
from ..._core.design.labels import Labels
from ..._core.docstrings import documented
from ..._core.engine.spill import Spill
from ..._core.engine.threads import resolve_jobs
from ..._core.numerics.pvalues import Adjustment, Correction
from ..._core.numerics.random import draw_seed
from ..._slots import Outputs, check_key, read_column, read_labels, record, scanpy_jobs, scanpy_verbosity
from ...stats._oasis.procedure import Findings, Options, Overdispersion, Plan, examine_seeded
from .._files.folders import Paths
from .._files.source import PathLike
from .._layout.sheet import Metadata, join_samples, read_sheet
from .._layout.table import as_labels, names_index
from .bins import Candidates, Filters, Screening, Tested, Workers, survey_run
from .counts import AnchorCounts, merge
from .outputs import Columns, free_path, scratch_folder, write_table
from .reader import AnchorList, read_anchor_list, report_absent
from .run import RunOptions, SampleLabels, open_run

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("countwise")

#: About what the AnnData takes while it is built, for each pair of anchor and target and for each nonzero.
_BYTES_A_PAIR, _BYTES_AN_ENTRY = 600, 64


@scanpy_verbosity()
@documented
def screen_splash(
    path: Paths,
    *,
    fdr: float = 0.05,
    all_anchors: PathLike | None = None,
    overwrite: bool = False,
    anchors: AnchorList = None,
    min_samples: int = 0,
    min_counts: int = 0,
    min_effect_size: float = 0.0,
    anchor_length: int | None = None,
    mapping: PathLike | None = None,
    sample_labels: SampleLabels = "auto",
    metadata: Metadata = None,
    encoding: str | None = None,
    within: str | None = None,
    groupby: str | None = None,
    contrast: GroupingRule = "fixed",
    method: OasisMethod = "opt",
    null: OasisNull = "multinomial",
    alpha0: float | None = None,
    n_splits: int = 5,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    max_enumerated: int = 10,
    correction: Correction = "by",
    key_added: str = "oasis",
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: Client | None = None,
) -> AnnData:
    r"""Test every anchor of a SPLASH run with OASIS, in bounded memory, and return the significant ones.

    The bins are tested a few anchors at a time, and the p-values are corrected once over all anchors. They are those
    of :func:`read_splash` followed by :func:`countwise.tl.oasis_test` with ``table_key="anchor"``, for any number of
    bins, threads or workers.

    Parameters
    ----------
    path
        A run's folder, or its bins, as for :func:`read_splash`. No anchor may lie in two files.
    fdr
        Return the anchors whose ``pvalue_adj`` is at most this; 1 returns all that were tested.
    all_anchors
        Write a row for every tested anchor to this file: its results and the columns of :func:`describe_anchors`.
        It is tab-separated text, gzipped if the name ends in ``.gz``, or Parquet if it ends in ``.parquet``.
    overwrite
        Replace that file if it exists.
    anchors
        Test only these: sequences, or a file with one a line or a column ``anchor``.
    min_samples, min_counts
        Test only anchors that are seen in at least so many samples, and have at least so many counts. The
        correction is over the anchors that are tested.
    min_effect_size
        Of the significant anchors, return only those with at least this effect size.
    anchor_length, mapping, sample_labels, metadata, encoding
        As in :func:`read_splash`.
    within, groupby
        Columns of ``metadata``, as in :func:`countwise.tl.oasis_test`. With ``within``, an anchor is returned, with
        the tables of all groups, if one of them passes. ``groupby`` cannot go with ``null="dm"``.
    contrast, method, null, alpha0, n_splits, train_fraction, n_restarts, max_enumerated, correction, key_added, rng
        As in :func:`countwise.tl.oasis_test`.
    client
        A ``distributed.Client``, on which each bin becomes a task. Its workers must see the files at the same paths.

    Returns
    -------
    AnnData
        All samples x the pairs of the anchors that pass, which may be none, with the slots that
        :func:`countwise.tl.oasis_test` writes. ``pvalue_adj`` is corrected over the whole run, so testing these
        anchors again would overstate them. ``uns[key_added]["screen"]`` has the filters, and the numbers of anchors
        in the run (``n_anchors``) and of tables tested (``n_tested``).

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import countwise as cw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "bin0.satc.dump").write_text("70 ACGTTT liver\n2 ACGTCC liver\n50 ACGTCC lung\n")
    ...     _ = pathlib.Path(folder, "bin1.satc.dump").write_text("9 GGCATT liver\n8 GGCATT lung\n")
    ...     adata = cw.io.screen_splash(folder, anchor_length=4)
    >>> adata.uns["oasis"]["results"].index.tolist(), adata.uns["oasis"]["screen"]["n_tested"]
    (['ACGT'], 2)
    """
    options = Options(method, null, alpha0, contrast, n_splits, train_fraction, n_restarts, max_enumerated)
    check_choice("correction", correction, Correction)
    check_key(key_added)
    _check_design(options, within, groupby)
    filters = Filters(fdr, min_samples, min_counts, min_effect_size)
    workers = Workers(resolve_jobs(scanpy_jobs(n_jobs)), client)
    seed = draw_seed(rng)
    listed = read_anchor_list(anchors, encoding)
    sheet = read_sheet(metadata, encoding)
    run = open_run(path, sheet, RunOptions(anchor_length, mapping, sample_labels, encoding))
    sources = [*(file.source for file in run.bins), run.naming.mapping, sheet and sheet.source]
    inputs = [source.on_disk for source in sources if source]
    destination = None if all_anchors is None else free_path(all_anchors, overwrite, inputs)

    with scratch_folder(destination) as folder:
        survey = survey_run(run, workers, folder)
        obs, rows = run.naming.samples(survey.labels)
        samples = join_samples(AnnData(obs=obs), sheet)
        groups = None if within is None else read_labels(samples, "obs", within, "within")
        plan = Plan(options, None if groupby is None else _read_design(samples, groupby))
        threads = workers.threads_a_bin(len(run.bins))
        screening = Screening(plan, seed, rows, groups, listed, filters, survey.scattered, bool(destination), threads)

        held = _Results(folder)
        workers.run(screening, run.bins, held.keep, "Testing SPLASH bins")
        report_absent(listed, held.n_listed(), run.label)
        if held.n_tested() == 0:
            raise ValueError(f"No anchor of {run.label} has at least {min_samples} samples and {min_counts} counts.")
        held.spread().hint(options)
        adjust = Adjustment.of(held.pvalues, held.n_tested(), correction)

        kept = _passing(held.candidates, adjust, filters)
        params = {"table_key": "anchor", "within": within, "groupby": groupby, **asdict(options)}
        params |= {"correction": correction, "layer": None, "mask_var": None, "rng": rng}
        summary = {**asdict(filters), "n_anchors": survey.n_anchors, "n_tested": held.n_tested()}
        adata, findings, f = _examined(samples.obs, kept, screening, workers.n_jobs)
        findings.results.insert(1, "pvalue_adj", adjust(findings.results["pvalue"].to_numpy()))
        _store(adata, key_added, findings, f, groups, record("tl.oasis_test", params, screen=summary))
        if destination is not None:
            draft = folder / f"table{destination.suffix}"
            write_table(draft, partial(held.table_rows, adjust), held.rows.places(), workers.n_jobs)
            os.replace(draft, destination)
    return adata


def _check_design(options: Options, within: str | None, groupby: str | None) -> None:
    if groupby is not None and options.null == "dm":
        raise ValueError(
            "null='dm' with groupby shares its dispersion across tables, so it cannot be run bin by bin. Screen "
            "without groupby and with the default null, then run tl.oasis_test(adata, table_key='anchor', groupby=..., "
            "null='dm') on the anchors that are kept. Its pvalue_adj then corrects over those alone."
        )
    if groupby is not None and groupby == within:
        raise ValueError(f"groupby and within are both {groupby!r}, so no table would hold two groups to contrast.")
    options.check_grouping(groupby is not None)


def _read_design(samples: AnnData, groupby: str) -> Design:
    return Design.of_column(read_column(samples, "obs", groupby, "groupby"), f"adata.obs[{groupby!r}]")


class _Results:
    """What the bins gave, on disk but for a few numbers a chunk."""

    def __init__(self, folder: Path) -> None:
        self.pvalues = Spill[Floats](folder / "pvalues")
        self.candidates = Spill[Candidates](folder / "candidates")
        self.rows = Spill[Columns](folder / "rows")
        self._tallies: list[tuple[int, int, Overdispersion]] = []

    def keep(self, number: int, tested: Tested) -> None:
        """Take in a chunk of bin ``number``."""
        self._tallies.append((tested.n_listed, len(tested.pvalues), tested.spread))
        self.pvalues.put(number, tested.pvalues)
        if tested.candidates is not None:
            self.candidates.put(number, tested.candidates)
        if tested.rows is not None:
            self.rows.put(number, tested.rows)

    def n_listed(self) -> int:
        """Count the anchors of the run that are on the user's list."""
        return sum(n_listed for n_listed, _, _ in self._tallies)

    def n_tested(self) -> int:
        """Count the tables."""
        return sum(n_tested for _, n_tested, _ in self._tallies)

    def spread(self) -> Overdispersion:
        """Count the overdispersed tables."""
        return Overdispersion._make(map(sum, zip(*(spread for _, _, spread in self._tallies), strict=True)))

    def table_rows(self, adjust: Adjustment, place: int) -> Columns:
        """Return a piece of the table of all anchors, with ``pvalue_adj`` after ``pvalue``."""
        rows = self.rows.take(place)
        columns = list(rows.items())
        columns.insert(list(rows).index("pvalue") + 1, ("pvalue_adj", adjust(rows["pvalue"])))
        return dict(columns)


def _passing(spilled: Spill[Candidates], adjust: Adjustment, filters: Filters) -> AnchorCounts | None:
    """Join the counts of the anchors that pass after the correction."""
    parts = []
    n_bytes = 0
    for file, counts, pvalues, effect_sizes in spilled:
        if (passing := filters.passing(adjust(pvalues), effect_sizes)).any():
            parts.append((file, kept := counts.select(passing)))
            n_bytes += _BYTES_A_PAIR * kept.matrix.shape[1] + _BYTES_AN_ENTRY * kept.matrix.nnz
            check_allocation(n_bytes, "The anchors that pass so far", "Keep fewer, by a larger min_effect_size=.")
    return merge(parts) if parts else None


def _examined(
    obs: pd.DataFrame, kept: AnchorCounts | None, screening: Screening, n_jobs: int
) -> tuple[AnnData, Findings, Floats]:
    """Make the AnnData of the kept anchors and test them again, which repeats their p-values and adds f and c."""
    if kept is None:
        logger.warning("No anchor passes, so the AnnData has no features.")
        var = pd.DataFrame({"anchor": as_labels([]), "target": as_labels([])}, index=names_index([]))
        n_groups = 1 if screening.groups is None else len(screening.groups.names)
        adata = AnnData(sparse.csr_matrix((len(obs), 0), dtype=np.int32), obs=obs, var=var)
        return adata, Findings.of_no_table(), np.empty((0, n_groups))
    matrix, layout = screening.tables(kept, n_jobs)
    findings, _ = examine_seeded(matrix, layout, screening.plan, screening.seed)
    adata = AnnData(kept.on_rows(screening.rows), obs=obs, var=kept.features())
    return adata, findings, findings.weight_matrix(layout)


def _store(
    adata: AnnData, key: str, findings: Findings, f: Floats, groups: Labels | None, entry: dict[str, Any]
) -> None:
    """Write the slots of ``tl.oasis_test``."""
    fields = {} if groups is None else {"groups": np.array(groups.names, object)}
    outputs = Outputs(
        findings.results,
        uns={key: {**entry, "results": findings.results, **fields}},
        obsm={f"{key}_c": findings.contrast_matrix(adata.n_obs)},
        var={f"{key}_f": f[:, 0] if groups is None else None},
        varm={f"{key}_f": None if groups is None else f},
    )
    outputs.listed().beside(adata, ()).store(adata, copy=False)
