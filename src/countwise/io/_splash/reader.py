"""From dumps to a table: choose the files, name the samples, and sort the features."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.checks import check_integer, listing
from ..._core.threads import progress
from .._files import DamagedError, LimitError, PathLike, Source, open_source
from .._folders import Gathered, Paths, gather, natural_order
from .._metadata import Metadata, join_samples, read_sheet
from .._source import source_text
from .._table import Table, as_labels, first_repeat, names_index
from .._text.cells import Cells
from .._text.grid import quote
from .._text.long import assemble
from .layout import Layout, find_layout
from .pairs import number_pairs
from .rows import Rows

logger = logging.getLogger("countwise")

MAPPING_NAME = "sample_name_to_id.mapping.txt"

_WITH_BARCODE = re.compile("(.+)_([ACGTN]{4,})")


def read_splash(
    path: Paths,
    *,
    anchor_length: int | None = None,
    mapping: PathLike | None = None,
    metadata: Metadata = None,
    encoding: str | None = None,
) -> AnnData:
    r"""Read SPLASH's count dumps, ready for ``table_key="anchor"``.

    A dump has one row for each nonzero count, with or without a header, in one of two layouts:
    ``sample, [barcode], anchor, target, count``, or ``count, anchor and target joined, sample[_barcode]``.

    Parameters
    ----------
    path
        A dump, plain or compressed, or a folder, list or archive of them.
    anchor_length
        The length of an anchor (SPLASH's ``--anchor_len``), which the joined layout does not record.
    mapping
        The file of ``name id`` lines that names numbered samples. By default, ``sample_name_to_id.mapping.txt``
        among the dumps, in their folder or in the folder above.
    metadata
        A sample sheet to join to ``obs`` by name, as in :func:`read_counts`. Barcodes take their sample's row.
    encoding
        The code page of text that is not UTF-8, as in :func:`read_counts`.

    Returns
    -------
    Samples x (anchor, target) pairs, both sorted, with the counts as a CSR matrix of integers in ``X``, and
    ``var["anchor"]`` and ``var["target"]``. With barcodes, a row is called ``sample_barcode``, and ``obs`` has
    ``sample`` and ``barcode``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import countwise as cw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "bin0.satc.dump")
    ...     _ = path.write_text("7 ACGTTT liver_1\n2 ACGTCC liver_1\n5 ACGTCC lung_1\n")
    ...     adata = cw.io.read_splash(path, anchor_length=4)
    >>> adata.to_df()
             ACGT_CC  ACGT_TT
    liver_1        2        7
    lung_1         5        0
    """
    sheet = read_sheet(metadata, encoding)
    gathered = gather(path, sheet)
    table = read_dumps(gathered, anchor_length, mapping, encoding)
    return join_samples(table.to_anndata(gathered.label, distinct_features=True), sheet)


def read_dumps(gathered: Gathered, anchor_length: int | None, mapping: PathLike | None, encoding: str | None) -> Table:
    """Read the dumps among some files."""
    rows = Rows(None if anchor_length is None else check_integer("anchor_length", anchor_length), encoding)
    names_file = _find_mapping(gathered) if mapping is None else open_source(mapping)
    with progress(None, "Reading SPLASH dumps", "rows") as advance:
        for cells, layout in _dumps(gathered, names_file, encoding):
            for n_rows in rows.add(cells, layout):
                advance(n_rows)
    if not sum(map(len, rows.counts)):
        raise ValueError(f"{gathered.label} holds no rows of counts.")
    obs, samples = _samples(rows, names_file)
    var, features = _features(rows)
    return Table(assemble(samples, features, np.concatenate(rows.counts), (len(obs), len(var)), rows.again), obs, var)


def _dumps(gathered: Gathered, names_file: Source | None, encoding: str | None) -> Iterator[tuple[Cells, Layout]]:
    """Yield the dumps. Another file is left out, unless it was asked for or is named like the dumps."""
    patterns, refused = set(), []
    for file in gathered.files:
        is_mapping = file.name == MAPPING_NAME or (names_file is not None and file.label == names_file.label)
        if is_mapping or (len(gathered.files) > 1 and not any(file.pieces(1))):  # A bin may be empty.
            continue
        try:
            cells = Cells(file, encoding=encoding)
            if (layout := find_layout(cells.head, sure=True)) is None:
                raise cells.head.error(
                    0,
                    None,
                    "not a SPLASH count dump. Its rows are 'sample, [barcode], anchor, target, count' or 'count, "
                    "anchor and target joined, sample', as --dump_sample_anchor_target_count_txt writes them.",
                )
        except ValueError as error:
            if file.label in gathered.asked or isinstance(error, DamagedError | LimitError):
                raise
            refused.append((file, error))
        else:
            patterns.add(re.sub(r"\d+", "0", file.name))
            yield cells, layout
    for file, problem in refused:
        if not patterns or re.sub(r"\d+", "0", file.name) in patterns or file.name.endswith(".dump"):
            raise problem
    if refused:
        logger.warning(
            "Left out these files, which are not SPLASH dumps: %s.", listing(file.name for file, _ in refused)
        )


def _find_mapping(gathered: Gathered) -> Source | None:
    for file in gathered.files:
        if file.name == MAPPING_NAME:
            return file
    for file in gathered.files[:1]:
        for folder in file.on_disk.absolute().parents[:2] if file.on_disk else ():
            if (folder / MAPPING_NAME).is_file():
                return open_source(folder / MAPPING_NAME)
    return None


def _read_mapping(file: Source, encoding: str | None) -> dict[str, str]:
    names: dict[str, str] = {}
    for line, text in enumerate(source_text(file, encoding).split("\n"), 1):
        if not text.strip():
            continue
        if not (entry := re.fullmatch(r"\s*(\S.*?)\s+([0-9]{1,18})\s*", text)):
            raise ValueError(f"{file.label}, line {line}: {quote(text)} is not a sample's name and then its id.")
        if names.setdefault(str(int(entry[2])), entry[1]) != entry[1]:
            raise ValueError(f"{file.label}, line {line}, column 2: the id {entry[2]} is given to two samples.")
    if repeat := first_repeat(given := list(names.values())):
        raise ValueError(f"{file.label} has the duplicate sample name {given[repeat[0]]!r}. Give each its own name.")
    return names


def _resolved(labels: list[str], file: Source | None, rows: Rows, *, joined: bool) -> list[str]:
    """Replace ids by names. Samples may also be called 1, 2, 3, and the joined layout is written with names."""
    if not all(label.isdigit() for label in labels):
        return labels
    if file is None:
        logger.warning("The samples are numbers, and no %s was found to name them: pass mapping=.", MAPPING_NAME)
        return labels
    names = _read_mapping(file, rows.encoding)
    unknown = sorted(set(labels) - names.keys(), key=natural_order)
    if (unknown or joined) and set(labels) <= set(names.values()):
        return labels
    if unknown:
        raise ValueError(f"{file.label} lacks the sample ids {listing(unknown)}. Pass this run's file as mapping=.")
    logger.info("Named the samples after %s.", file.label)
    return [names[label] for label in labels]


def _samples(rows: Rows, names_file: Source | None) -> tuple[pd.DataFrame, Array]:
    """Return the sorted samples or cells, and each row's place among them."""
    columns = rows.read[0][1].columns
    samples, codes, barcodes = rows.names["sample"].names(), rows.names["sample"].codes(), []
    if "barcode" in columns:
        known = rows.names["barcode"].names()
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(known) + rows.names["barcode"].codes())
        samples, barcodes = [samples[k] for k in pairs // len(known)], [known[k] for k in pairs % len(known)]
    elif "sequence" in columns:
        # A name may hold "_", so the ends are barcodes only if all are DNA of one length.
        parts = [part for part in map(_WITH_BARCODE.fullmatch, samples) if part]
        if len(parts) == len(samples) and len({len(part[2]) for part in parts}) == 1:
            samples, barcodes = [part[1] for part in parts], [part[2] for part in parts]
    samples = _resolved(samples, names_file, rows, joined="sequence" in columns)
    names = [f"{sample}_{barcode}" for sample, barcode in zip(samples, barcodes, strict=True)] if barcodes else samples
    order = np.array(sorted(range(len(names)), key=lambda k: natural_order(names[k])))
    annotations = {"sample": as_labels(samples), "barcode": as_labels(barcodes)} if barcodes else {}
    obs = pd.DataFrame(annotations, index=names_index(names)).iloc[order].copy()
    return obs, np.argsort(order).astype(np.int32)[codes]


def _features(rows: Rows) -> tuple[pd.DataFrame, Array]:
    """Return the sorted pairs of anchor and target, and each row's place among them."""
    (anchors, anchor_codes), (targets, target_codes) = rows.sequences("anchor"), rows.sequences("target")
    codes, of_anchor, of_target = number_pairs(anchor_codes, target_codes, len(anchors), len(targets))
    joined = np.hstack([anchors[of_anchor], targets[of_target]])
    joined[:, anchors.shape[1] - 1] = ord("_")
    var = pd.DataFrame(index=_as_names(joined))
    var["anchor"] = pd.Categorical.from_codes(of_anchor, _as_names(anchors))
    var["target"] = pd.Categorical.from_codes(of_target, _as_names(targets))
    return var, codes


def _as_names(letters: Array) -> pd.Index:
    """Decode rows of bytes whose last column is free, skipping the NULs that fill them up."""
    letters[:, -1] = ord("\n")
    names: list[str] = []
    for start in range(0, len(letters), 1 << 14):
        names += letters[start : start + (1 << 14)].tobytes().replace(b"\0", b"").decode().splitlines()
    index = names_index(names)
    _ = index.is_monotonic_increasing  # Having seen that they rise, pandas need not hash them to know them distinct.
    return index
