"""One run of a command: what it reads, and what it writes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from ._outputs import check_free, save_figure, write_all, write_h5ad, write_tsv

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame

#: The reader's options that change what a stored AnnData gives, and those that only other formats have a use for.
JOINING_OPTIONS = ("metadata", "taxonomy", "raw")
FORMAT_OPTIONS = (
    "samples",
    "annotations",
    "column",
    "strand",
    "round_estimates",
    "sheet",
    "modality",
    "genome",
    "anchor_length",
    "encoding",
)


@dataclass(frozen=True)
class Settings:
    """The options of every command."""

    force: bool
    seed: int
    threads: int | None
    quiet: bool
    debug: bool

    def say(self, text: str) -> None:
        """Report progress or a result."""
        if not self.quiet:
            click.echo(text)

    def write(self, writers: Mapping[Path, Callable[[Path], object]]) -> None:
        """Write files, all or none."""
        write_all(writers)
        self.say("\n".join(f"Wrote {path}" for path in writers))


@dataclass(frozen=True)
class Job(Settings):
    """The options of a command that reads counts and writes results."""

    inputs: tuple[Path, ...]
    output: Path
    tsv: Path | None
    figures: Path | None
    metadata: Path | None
    taxonomy: Path | None
    layer: str | None
    use: str | None
    samples: Any
    annotations: tuple[str, ...]
    column: tuple[str, ...]
    strand: Any
    round_estimates: bool
    sheet: str | None
    modality: str | None
    genome: str | None
    raw: bool
    anchor_length: int | None
    encoding: str | None

    def __post_init__(self) -> None:
        if self.use is not None and self.layer is not None:
            raise click.UsageError("--use and --layer both name the counts: give one.")
        if self.use == "raw" and self.raw:
            raise click.UsageError("--raw reads only the raw slot, and --use raw keeps the whole file: give one.")

    @property
    def common(self) -> dict[str, Any]:
        """The arguments that every function of the library takes."""
        return {"layer": self.layer, "use": self.use, "n_jobs": self.threads}

    @property
    def values_slot(self) -> str:
        """The slot that gets a transform of the counts."""
        return "obsm" if (self.use or "").startswith("obsm.") else "layers"

    def check_outputs(
        self, figures: Iterable[str] = (), *other_inputs: Path | None, report: Path | None = None
    ) -> None:
        """Refuse, before any work, outputs that would replace something."""
        if self.output.suffix.lower() != ".h5ad":
            raise click.UsageError(f"--output is an h5ad file, so its name must end in .h5ad, not {self.output.name}.")
        if str(self.tsv) == "-":
            raise click.UsageError("--tsv needs the name of a file; it cannot write to standard output.")
        outputs = [self.output, *filter(None, [self.tsv, report]), *self._figure_paths(figures)]
        check_free(outputs, filter(None, [*self.inputs, self.metadata, self.taxonomy, *other_inputs]), force=self.force)

    def _figure_paths(self, names: Iterable[str]) -> list[Path]:
        return [] if self.figures is None else [self.figures / f"{name}.png" for name in names]

    def read(self) -> AnnData:
        """Load the counts."""
        self.say(f"Reading {self.inputs[0]}" + (f" and {len(self.inputs) - 1} more" if self.inputs[1:] else ""))
        source = list(self.inputs) if self.inputs[1:] else self.inputs[0]
        return cw.io.read_counts(source, **{name: getattr(self, name) for name in (*JOINING_OPTIONS, *FORMAT_OPTIONS)})

    def save(
        self,
        adata: AnnData,
        table: Callable[[], Iterable[DataFrame]],
        figures: Mapping[str, Callable[..., Any]],
        others: Mapping[Path, Callable[[Path], object]] | None = None,
    ) -> None:
        """Write the h5ad file and, if asked for, the table (given in pieces), the figures and any ``others``."""
        writers: dict[Path, Callable[[Path], object]] = {self.output: partial(write_h5ad, adata)}
        if self.tsv is not None:
            writers[self.tsv] = partial(write_tsv, table())
        for path, plot in zip(self._figure_paths(figures), figures.values(), strict=False):
            writers[path] = partial(save_figure, plot, adata)
        self.write({**writers, **(others or {})})
