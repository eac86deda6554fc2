"""What one call of a reader asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal, TypeAlias

from .sheet import Sheet

Samples: TypeAlias = Literal["auto", "columns", "rows"]
Strand: TypeAlias = Literal["auto", "unstranded", "forward", "reverse"]


@dataclass(frozen=True)
class Request:
    """The options of :func:`countwise.io.read_counts`, with its sheets read."""

    metadata: Sheet | None = None
    taxonomy: Sheet | None = None
    samples: Samples = "auto"
    annotations: tuple[str, ...] = ()
    column: tuple[str, ...] = ()
    strand: Strand = "auto"
    round_estimates: bool = False
    sheet: str | None = None
    modality: str | None = None
    genome: str | None = None
    raw: bool = False
    anchor_length: int | None = None
    encoding: str | None = None

    def among(self, names: Sequence[str]) -> list[str]:
        """Return those of ``names`` that the sample sheet has as samples."""
        return [] if self.metadata is None else self.metadata.among(names)

    def given(self) -> list[str]:
        """List the options that were set, of those that only some formats have a use for."""
        optional = [field for field in fields(self) if field.name not in ("metadata", "taxonomy", "encoding")]
        return [field.name for field in optional if getattr(self, field.name) != field.default]
