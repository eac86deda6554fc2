"""``countwise compare --report``: one HTML page that holds its figures, runs no script and fetches nothing."""

from __future__ import annotations

import base64
import io
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import countwise as cw

from ._findings import Findings, described
from ._job import Job
from ._outputs import draw
from ._words import for_the_shell

if TYPE_CHECKING:
    from anndata import AnnData

#: So many comparisons get a section of their own, which keeps a report of an atlas to a few megabytes.
_MOST_SECTIONS = 24
_MOST_LISTED, _TOP_ROWS = 500, 10
#: A column with more labels than this is not spelled out, nor does it colour the samples.
_MOST_LEVELS = 20
_MOST_COLOURS = 4
_DPI = 110
_ROWS_AT_ONCE = 1 << 16
_CAPTIONS = {
    "pvalue_ecdf": "The p-values. Where nothing differs, the curve stays on or under the diagonal.",
    "volcano": "Each feature's change, and the evidence for it.",
    "features": "The strongest features in each replicate, not adjusted for covariates.",
    "time_course": "The strongest features over time. The thick lines are the means that the design fits.",
    "tree": "The clades whose share of their parent changed.",
    "ranks": "The genes in order of their change.",
    "clipper": "Clipper's scores, beside their mirror image.",
    "sets": "The strongest sets, tested between replicates, so that correlated members do not mislead.",
}

logger = logging.getLogger("countwise")


class Figure(NamedTuple):
    """An image in base 64, and its size on the page."""

    data: str
    width: int
    caption: str


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Collect what the library warns of, which the report's reader should see too."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(for_the_shell(record.getMessage()))
        return True

    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)


@dataclass(frozen=True)
class Report:
    """The page about a finished comparison."""

    job: Job
    adata: AnnData
    findings: Findings
    #: The test of the features, on which that of a screen's genes rests.
    method: str
    has_global_test: bool
    has_sets: bool
    #: Those of the tests of features and sets, and those of the global test.
    warnings: list[str]
    global_warnings: list[str]

    @property
    def _params(self) -> Mapping[str, Any]:
        return self.adata.uns[self.method]["params"]

    @property
    def _variables(self) -> list[str]:
        """The sample columns that the test used."""
        params = self._params
        names = [params.get("within"), params.get("groupby"), *params.get("variables", ()), params.get("batch_key")]
        return [str(name) for name in dict.fromkeys(names) if name is not None]

    def write(self, path: Path) -> None:
        """Draw the figures and fill in the template."""
        import jinja2

        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("countwise.cli", ""),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["number"] = _number
        adata, findings = self.adata, self.findings
        entry = adata.uns[self.method]
        counts = findings.counts(adata)
        # Every contrast gets its richest comparison before any gets a second.
        by_size = counts.sort_values("n_found", ascending=False, kind="stable")
        order = by_size.groupby("group", observed=True).cumcount().sort_values(kind="stable").index
        sections = {place: self._section(counts.loc[place].to_dict()) for place in sorted(order[:_MOST_SECTIONS])}
        samples = self._samples()
        page = environment.get_template("report.html.jinja").render(
            version=cw.__version__,
            job=self.job,
            fdr=findings.fdr,
            method=self.method,
            unit="clades" if "branches" in entry else described(findings.key).unit,
            params=dict(self._params),
            references=entry["comparisons"]["reference"].unique().tolist() if "design" in self._params else [],
            n_rows=adata.n_obs,
            n_samples=samples.n_obs,
            subjects=re.findall(r"\|+\s*([^()]*?)\s*\)", self._params.get("design", "")),
            columns={name: _spelled_out(samples.obs[name]) for name in self._variables},
            warnings=list(dict.fromkeys(self.warnings)),
            global_warnings=[
                warning for warning in dict.fromkeys(self.global_warnings) if warning not in self.warnings
            ],
            overview=self._overview(samples, len(counts)),
            terms=adata.uns["global_test"]["results"].to_dict("records") if self.has_global_test else [],
            n_found=int(counts["n_found"].sum()),
            n_comparisons=len(counts),
            comparisons=counts.loc[sorted(order[:_MOST_LISTED])].to_dict("index"),
            sections=sections,
            skipped=entry["skipped"].to_dict("records") if "skipped" in entry else [],
        )
        path.write_text(page, encoding="utf-8")

    def _samples(self) -> AnnData:
        """Return the counts, summed to replicates if the test summed them."""
        import anndata as ad
        import numpy as np
        from scipy import sparse

        adata = self.adata
        slot, _, name = (self.job.use or ("X" if self.job.layer is None else f"layers.{self.job.layer}")).partition(".")
        counts = adata.X if slot == "X" else adata.raw.X if slot == "raw" else getattr(adata, slot)[name]
        counts = counts.to_numpy() if hasattr(counts, "to_numpy") else counts
        obs = adata.obs[self._variables]
        if (sample_key := self._params.get("sample_key")) is not None:
            groups = adata.obs.groupby(list(dict.fromkeys([sample_key, *obs])), observed=True, sort=False).ngroup()
            rows = np.flatnonzero(groups.notna())
            codes = groups.iloc[rows].to_numpy(np.int64)
            members = sparse.csc_matrix((np.ones(len(rows)), (codes, rows)), (codes.max() + 1, adata.n_obs))
            runs = (slice(first, first + _ROWS_AT_ONCE) for first in range(0, adata.n_obs, _ROWS_AT_ONCE))
            counts = sum(members[:, run] @ _in_memory(counts[run]) for run in runs)
            obs = obs.iloc[rows[np.unique(codes, return_index=True)[1]]]
        return ad.AnnData(counts, obs=obs.reset_index(drop=True).rename(index=str))

    def _overview(self, samples: AnnData, n_comparisons: int) -> dict[str, Figure]:
        """Draw what is about the whole study."""
        findings = self.findings
        figures = {"components": self._figure(self._components, samples, "The samples' principal components.")}
        is_of_taxa = findings.taxonomy is not None and self.method == findings.key == "dm_regression"
        if is_of_taxa and not findings.on_tree:
            bars = partial(findings.draw, "composition", kind="bars")
            figures["taxa"] = self._figure(bars, self.adata, "The most abundant taxa, with a bar for each replicate.")
        if n_comparisons > 1:
            caption = "The discoveries of each comparison. More replicates and deeper counts also give more."
            figures["discoveries"] = self._figure(partial(findings.draw, "discoveries"), self.adata, caption)
        return figures

    def _components(self, samples: AnnData, *, show: bool) -> Any:
        cw.pp.dm_pca(samples, n_comps=2, shrink=False, rng=self.job.seed, n_jobs=self.job.threads)
        obs = samples.obs
        colours = [name for name in obs if obs[name].dtype.kind in "iuf" or obs[name].nunique() <= _MOST_LEVELS]
        return cw.pl.embedding(samples, "pca", color=colours[:_MOST_COLOURS], show=show)

    def _section(self, comparison: dict[Any, Any]) -> dict[str, Any]:
        """Draw and tabulate one comparison."""
        adata, findings = self.adata, self.findings
        labels = {name: comparison[name] for name in ("within", "group") if name in comparison}
        figures = [
            self._figure(partial(findings.draw, name, **labels), adata, _CAPTIONS[name])
            for name in findings.plots(in_full=True)
        ]
        sets = []
        if self.has_sets:
            figures.append(self._figure(partial(cw.pl.sets, fdr=findings.fdr, **labels), adata, _CAPTIONS["sets"]))
            rows = cw.get.results(adata, "set_test")
            is_own = rows[list(labels)].astype(str).eq(list(labels.values())).all(axis=1)
            sets = rows[is_own & rows["tested"]].head(_TOP_ROWS).to_dict("records")
        features = findings.strongest(adata, _TOP_ROWS, **labels).to_dict("records")
        return {"figures": figures, "features": features, "sets": sets}

    @staticmethod
    def _figure(plot: Callable[..., Any], adata: AnnData, caption: str) -> Figure:
        with draw(plot, adata, "A figure of the report") as figure:
            image = io.BytesIO()
            figure.savefig(image, format="webp", dpi=_DPI, pil_kwargs={"lossless": True})
            return Figure(base64.b64encode(image.getvalue()).decode(), round(84 * figure.get_figwidth()), caption)


def _in_memory(block: Any) -> Any:
    return block.compute() if hasattr(block, "compute") else block


def _spelled_out(column: Any) -> str:
    """Describe a sample column: its range, or its labels with the number of replicates of each."""
    sizes = column.value_counts(sort=False).sort_index().loc[lambda counts: counts > 0]
    if len(sizes) <= _MOST_LEVELS:
        return ", ".join(f"{label} ({size:,})" for label, size in sizes.items())
    if column.dtype.kind in "iuf":
        return f"numbers from {column.min():g} to {column.max():g}"
    return f"{len(sizes):,} labels, each with {sizes.min():,} to {sizes.max():,}"


def _number(value: Any, layout: str = ".2g") -> str:
    """Format a figure of a table. One that a method lacks is left empty."""
    return "" if value != value else format(value, layout).replace("-", "\N{MINUS SIGN}")
