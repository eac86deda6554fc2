"""From the labels in a run's files to named, sorted samples."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import pandas as pd

from ..._core.checks import listing
from .._files.folders import natural_order
from .._files.source import Source
from .._layout.table import as_labels, first_repeat, names_index
from .._parsing.grid import quote
from .._parsing.text import whole_text
from .counts import Label

logger = logging.getLogger("countwise")

MAPPING_NAME = "sample_name_to_id.mapping.txt"

#: What the sample column of a dump holds.
SampleLabels: TypeAlias = Literal["auto", "names", "ids"]

_WITH_BARCODE = re.compile("(.+)_([ACGTN]{4,})")


@dataclass(frozen=True)
class Naming:
    """What is known about the labels of a run. SPLASH's pipeline dumps names, and plain ``satc_dump`` ids."""

    mapping: Source | None
    #: What the user said, or the format implies.
    stated: SampleLabels
    #: Whether the dumps lie where the pipeline writes them.
    by_pipeline: bool
    #: Whether they have the layout that joins anchor with target, and sample with barcode.
    joined: bool
    encoding: str | None

    def samples(self, labels: Sequence[Label]) -> tuple[pd.DataFrame, dict[Label, int]]:
        """Return the sorted samples or cells, and each label's row among them."""
        cells = _split_barcodes(labels) if self.joined else labels
        samples = self._names([cell.sample for cell in cells])
        barcodes = [cell.barcode for cell in cells if cell.barcode]
        names = [f"{name}_{barcode}" for name, barcode in zip(samples, barcodes, strict=True)] if barcodes else samples
        order = sorted(range(len(names)), key=lambda k: natural_order(names[k]))
        annotations = {"sample": as_labels(samples), "barcode": as_labels(barcodes)} if barcodes else {}
        obs = pd.DataFrame(annotations, index=names_index(names)).iloc[order].copy()
        return obs, {labels[k]: row for row, k in enumerate(order)}

    def _names(self, samples: list[str]) -> list[str]:
        """Replace ids by names."""
        if self.stated == "names" or (self.stated == "auto" and not all(map(str.isdigit, samples))):
            return samples
        if self.mapping is None:
            logger.warning("The samples are numbers, and no %s was found to name them: pass mapping=.", MAPPING_NAME)
            return samples
        name_of = _read_mapping(self.mapping, self.encoding)
        if self.stated == "auto" and self._are_names(set(samples), name_of, self.mapping):
            return samples
        if unknown := sorted(set(samples) - name_of.keys(), key=natural_order):
            raise ValueError(
                f"{self.mapping.label} lacks the sample ids {listing(unknown)}. Pass this run's file as mapping=."
            )
        logger.info("Named the samples after %s.", self.mapping.label)
        return [name_of[sample] for sample in samples]

    def _are_names(self, numbers: set[str], name_of: dict[str, str], mapping: Source) -> bool:
        """Say whether ``numbers`` are the names of samples that are called 1, 2, 3, and not ids."""
        if not numbers <= set(name_of.values()):
            return False
        disputed = sorted((number for number in numbers if name_of.get(number) != number), key=natural_order)
        if self.by_pipeline or not disputed or not numbers <= name_of.keys():
            return True
        doubt = f"{disputed[0]} is both a sample's name and the id of sample {name_of[disputed[0]]} in {mapping.label}"
        if not self.joined:
            raise ValueError(
                f"The samples of the dump may be names or ids: {doubt}. Pass sample_labels='names' if SPLASH's "
                "pipeline wrote the dump, or sample_labels='ids' if plain satc_dump did (read_splash takes it)."
            )
        logger.warning("%s. Took names, as the pipeline writes in this layout; else pass sample_labels='ids'.", doubt)
        return True


def _split_barcodes(labels: Sequence[Label]) -> Sequence[Label]:
    """Take the ends of the labels for barcodes only if all are DNA of one length, since a name may hold ``_``."""
    parts = [part for label in labels if (part := _WITH_BARCODE.fullmatch(label.sample))]
    if len(parts) == len(labels) and len({len(part[2]) for part in parts}) == 1:
        return [Label(part[1], part[2]) for part in parts]
    return labels


def _read_mapping(file: Source, encoding: str | None) -> dict[str, str]:
    """Return the name of each id."""
    names: dict[str, str] = {}
    for line, text in enumerate(whole_text(file, encoding).split("\n"), 1):
        if not text.strip():
            continue
        if not (entry := re.fullmatch(r"\s*(\S.*?)\s+([0-9]{1,18})\s*", text)):
            raise ValueError(f"{file.label}, line {line}: {quote(text)} is not a sample's name and then its id.")
        if names.setdefault(str(int(entry[2])), entry[1]) != entry[1]:
            raise ValueError(f"{file.label}, line {line}, column 2: the id {entry[2]} is given to two samples.")
    if repeat := first_repeat(given := list(names.values())):
        raise ValueError(f"{file.label} has the duplicate sample name {given[repeat[0]]!r}. Give each its own name.")
    return names
