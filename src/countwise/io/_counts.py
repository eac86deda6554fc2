"""One reader for every kind of count file: find the files, read each in its format, join them, add the sheets."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from anndata import AnnData

from .._core.checks import check_choice, listing
from .._core.engine.matrix import refuse_damage
from .._slots import scanpy_verbosity
from ._files.folders import FileFinder, FoundFiles, Paths, as_paths, label_of
from ._files.source import PathLike, Source, TooLargeError
from ._formats import format_of_file
from ._formats.base import FileFormat, InputFile
from ._formats.names import warn_of_mixed_types
from ._formats.stored import is_zarr, read_zarr
from ._joining.choosing import choose_files, without_companions
from ._joining.samples import read_each
from ._layout.counts import rounded
from ._layout.request import Request, Samples, Strand
from ._layout.sheet import Metadata, join_samples, read_sheet
from ._layout.table import Table, split_summary
from ._layout.taxonomy import with_ranks, with_taxonomy, without_nesting
from ._splash.dumps import are_dumps
from ._splash.reader import read_dumps, read_splash
from ._splash.run import is_splash_run

logger = logging.getLogger("countwise")


@scanpy_verbosity()
def read_counts(
    path: Paths | Mapping[str, PathLike],
    *,
    metadata: Metadata = None,
    taxonomy: Metadata = None,
    samples: Samples = "auto",
    annotations: str | Collection[str] = (),
    column: str | Collection[str] | None = None,
    strand: Strand = "auto",
    round_estimates: bool = False,
    sheet: str | None = None,
    modality: str | None = None,
    genome: str | None = None,
    raw: bool = False,
    anchor_length: int | None = None,
    encoding: str | None = None,
) -> AnnData:
    r"""Read counts from the files that pipelines and spreadsheets write.

    The format is told from the content; :doc:`/formats` lists the tools. Files may be compressed, and archives are
    read in place. Names stay as typed. Whatever is ambiguous or wrong raises an error with its line and column, and
    one line of the ``countwise`` log says what was read: the format, the orientation, the shape and the total.

    Parameters
    ----------
    path
        A file; or a folder, list or archive of files with the same features, such as one HTSeq file, salmon folder
        or 10x matrix for each sample. Those samples are called after their files, or by the keys of a
        ``{name: path}`` mapping.
    metadata
        A sample sheet (text, xlsx or a DataFrame) to join to ``obs`` by name. Names that only one side has are
        logged as a warning. It is an error if none match.
    taxonomy
        QIIME 2's ``taxonomy.qza``, or any table or DataFrame with a row for each feature, to join to ``var`` by name.
    samples
        Whether the samples of a table are its ``"columns"`` or its ``"rows"``. ``"auto"`` goes by the sheets, the
        names and the corner's heading. Without evidence it takes the columns, and warns if the shape is doubtful.
    annotations
        Columns of numbers that are not counts, and go to ``var`` (to ``obs`` if samples are rows). Columns of
        text and usual headings such as ``Length`` and ``Start`` are recognised without it.
    column
        The counts to read, where a file has several measures: a heading, a list of headings, or the part that
        the headings of one measure share, such as ``"CDS"`` of ``S1_CDS`` and ``S1_UTR``. Of a loom file, a layer.
        Of alevin-fry's matrix, those of ``"spliced"``, ``"unspliced"`` and ``"ambiguous"`` to add up.
    strand
        The counts to read, where a file has each strand's, as STAR's do. ``"auto"`` takes ``"forward"`` or
        ``"reverse"`` if it has 80% of the reads, and ``"unstranded"`` if neither has over 60%.
    round_estimates
        Round estimated counts, such as those of salmon, kallisto and RSEM. Values that show themselves to be
        normalised (TPM, CPM, proportions, logarithms) are still refused.
    sheet
        The worksheet of an xlsx file; by default, the first that holds a table.
    modality
        The modality of a MuData file, or the table of a SpatialData store, that has several.
    genome
        Keep only this genome's features of a 10x HDF5 file.
    raw
        Return ``adata.raw`` of an h5ad or zarr file, where CELLxGENE keeps the counts.
    anchor_length
        The length of an anchor, for a SPLASH dump that joins anchor and target. See :func:`read_splash`.
    encoding
        The code page of text that is neither UTF-8 nor marked as UTF-16, such as ``"cp1251"``. By default,
        such text is read as Windows-1252, with a warning.

    Returns
    -------
    AnnData
        Samples x features. An h5ad, h5mu or zarr file keeps its types. Otherwise ``X`` is a CSR matrix of integers,
        and annotation columns are in ``var``. Unassigned reads, such as HTSeq's ``__no_feature``, are in
        ``obsm["summary_rows"]``. The cells of several matrices have ``obs["sample"]`` and ``obs["barcode"]``, and spots
        have ``obsm["spatial"]``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import countwise as cw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "screen.csv")
    ...     _ = path.write_text("sgRNA;Gene;day0;day14\nA1CF_1;A1CF;239,0;12\nNAT2_1;NAT2;0;1e+03\n")
    ...     adata = cw.io.read_counts(path)
    >>> adata.to_df()
           A1CF_1  NAT2_1
    day0      239       0
    day14      12    1000
    >>> adata.var["Gene"].tolist()
    ['A1CF', 'NAT2']
    """
    check_choice("samples", samples, Samples)
    check_choice("strand", strand, Strand)
    request = Request(
        metadata=read_sheet(metadata, encoding),
        taxonomy=read_sheet(taxonomy, encoding, qza_member="taxonomy.tsv"),
        samples=samples,
        annotations=_headings(annotations),
        column=_headings(column),
        strand=strand,
        round_estimates=bool(round_estimates),
        sheet=sheet,
        modality=modality,
        genome=genome,
        raw=bool(raw),
        anchor_length=anchor_length,
        encoding=encoding,
    )
    names = [str(name) for name in path] if isinstance(path, Mapping) else None
    paths = as_paths(path.values() if isinstance(path, Mapping) else path)
    try:
        return _read(paths, names, request)
    except MemoryError as error:
        if isinstance(error, TooLargeError):
            raise
        cause = f" {error}" if str(error) else ""
        raise TooLargeError(f"{label_of(paths)} needs more memory than this process may use.{cause}") from None


@scanpy_verbosity()
def read_biom(
    path: PathLike,
    *,
    metadata: Metadata = None,
    taxonomy: Metadata = None,
    samples: Samples = "auto",
    encoding: str | None = None,
) -> AnnData:
    r"""Read a BIOM table (HDF5, JSON or TSV) or a QIIME 2 ``.qza`` feature table.

    The format is told from the content. The file may be compressed, and an artifact is read in place.
    :func:`read_counts` reads the same files, and has further options.

    Parameters
    ----------
    path
        The table.
    metadata
        A sample sheet to join to ``obs`` by name, as in :func:`read_counts`.
    taxonomy
        QIIME 2's ``taxonomy.qza`` or ``taxonomy.tsv``, or any table or DataFrame with a row for each feature,
        to join to ``var`` by name.
    samples
        Whether the samples of a text table are its ``"columns"`` or its ``"rows"``, as in :func:`read_counts`.
    encoding
        The code page of text that is not UTF-8, as in :func:`read_counts`.

    Returns
    -------
    AnnData
        Samples x features, with the counts as a CSR matrix of integers in ``X`` and the file's own annotations in
        ``obs`` and ``var``. A lineage keeps its column's name (``taxonomy`` in BIOM, ``Taxon`` in QIIME 2). If it marks
        its ranks (``k__``, ``p__``, ...), each also gets a column: ``domain`` or ``kingdom``, ``phylum``, ``class``,
        ``order``, ``family``, ``genus`` and ``species``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import countwise as cw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "table.tsv")
    ...     _ = path.write_text("#OTU ID\tgut\tskin\ttaxonomy\notu1\t5.0\t0.0\tk__Bacteria; p__Firmicutes\n")
    ...     adata = cw.io.read_biom(path)
    >>> adata.obs_names.tolist(), adata.var["phylum"].tolist()
    (['gut', 'skin'], ['Firmicutes'])
    """
    return read_counts(path, metadata=metadata, taxonomy=taxonomy, samples=samples, encoding=encoding)


def _headings(given: str | Collection[str] | None) -> tuple[str, ...]:
    return () if given is None else (given,) if isinstance(given, str) else tuple(map(str, given))


def _read(paths: list[Path], names: list[str] | None, request: Request) -> AnnData:
    """Read all that was given. ``names`` are those of a mapping, one for each path."""
    label = label_of(paths)
    finder = FileFinder(sheet.source for sheet in (request.metadata, request.taxonomy) if sheet)
    if names is None and len(paths) == 1 and is_zarr(paths[0], members := finder.all_members(paths[0])):
        adata = read_zarr(paths[0], members, request)
        refuse_damage(adata.X, f"X of {label}")
        adata = _without_summary_rows(adata, label)
        return _finished(adata, request, label, "zarr", ("modality", "raw"))
    if names is None and all(is_splash_run(path, finder.all_members(path)) for path in paths):
        run: Paths = paths if len(paths) > 1 else paths[0]
        adata = read_splash(run, anchor_length=request.anchor_length, encoding=request.encoding)
        return _finished(adata, request, label, "SPLASH's counts", ("anchor_length",))

    gathered = finder.gather(paths, [choose_files(path, finder, request) for path in paths])
    if names is None:
        gathered = replace(gathered, files=without_companions(gathered.files))
    elif len(gathered.files) != len(names):
        raise ValueError("Each sample name must map to one file or matrix, not to a folder or an archive of several.")
    reader = _FileReader(gathered, request)
    if names is None and are_dumps(list(reader.unread.values()), request.anchor_length):
        adata = read_dumps(gathered, request.anchor_length, request.encoding).to_anndata(label, distinct_features=True)
        return _finished(adata, request, label, "SPLASH's counts", ("anchor_length",))

    if len(gathered.files) > 1 or names is not None:
        table = read_each(gathered, reader.table, names)
    elif isinstance(result := reader.read(gathered.files[0]), Table):
        table = read_each(gathered, lambda _: result)
    else:
        return _finished(result, request, label, reader.formats[0].name, reader.formats[0].options)
    return _from_table(table, request, label, reader.formats)


class _FileReader:
    """Reads files one by one, and notes their formats."""

    def __init__(self, gathered: FoundFiles, request: Request) -> None:
        self._request = request
        self.unread = {file.label: InputFile(file, request) for file in gathered.files}
        self.formats: list[FileFormat] = []

    def read(self, source: Source) -> Table | AnnData:
        """Read a file, and apply the rules that hold in any format."""
        file = self.unread.pop(source.label, None) or InputFile(source, self._request)
        self.formats.append(known := format_of_file(file))
        if not isinstance(result := known.read(file), Table):
            return _without_summary_rows(result, source.label)
        table = rounded(without_nesting(result.without_summary_rows(), source.label), source.label, source.name)
        return replace(table, format=table.format or known.name)

    def table(self, source: Source) -> Table:
        """Read one of several files."""
        if not isinstance(result := self.read(source), Table):
            kind = self.formats[-1].name
            raise ValueError(f"{source.label} is {kind}, which is read alone. Join such files with anndata.concat.")
        return result


def _without_summary_rows(adata: AnnData, label: str) -> AnnData:
    if adata.X is None or "summary_rows" in adata.obsm:  # An entry of the file's own is never replaced.
        return adata
    summary, kept = split_summary(adata.X, adata.var_names)
    if summary is not None:
        adata = adata[:, kept].copy()
        adata.obsm["summary_rows"] = summary.set_axis(adata.obs_names)
        logger.warning("%s: moved %s from the features to obsm['summary_rows'].", label, listing(summary.columns))
    return adata


def _from_table(table: Table, request: Request, label: str, formats: list[FileFormat]) -> AnnData:
    options = {option for known in formats for option in known.options}
    if request.strand not in ("auto", table.measure) and "strand" in options:
        logger.warning("%s does not count each strand, so there is no use for strand=.", label)
    warn_of_mixed_types(table.var, label)
    if request.taxonomy is None:  # Otherwise the ranks are those of its lineages.
        table = replace(table, var=with_ranks(table.var))
    kind = table.format
    if table.measure:
        kind += f" ({table.measure})"
    if len(formats) > 1:
        kind += f", {len(formats)} files"
    return _finished(table.to_anndata(label), request, label, kind, options, table)


def _finished(
    adata: AnnData, request: Request, label: str, kind: str, options: Collection[str], table: Table | None = None
) -> AnnData:
    """Join the sheets, and log what was read. The format has a use for the named ``options``."""
    if unused := [f"{name}=" for name in request.given() if name not in options]:
        logger.warning("%s records its own layout, so there is no use for %s.", label, " and ".join(unused))
    if request.taxonomy is not None:
        adata.var = with_ranks(with_taxonomy(adata.var, request.taxonomy))
    adata = join_samples(adata, request.metadata, rename=table is not None and table.named_after_files)
    if logger.isEnabledFor(logging.INFO):
        total = 0 if adata.X is None else adata.X.sum(dtype=np.float64)
        orientation = (table and table.orientation) or "took the samples that it records"
        sizes = f"{adata.n_obs:,} samples x {adata.n_vars:,} features, total {total:,.0f}"
        logger.info("%s: %s; %s: %s.", label, kind, orientation, sizes)
    return adata
