"""Choose the counts among all that a pipeline leaves in a folder or an archive."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePosixPath

from ..._core.checks import listing
from .._files.companions import CELLS, companion, is_companion, is_own
from .._files.folders import FileFinder, natural_order
from .._files.source import Source
from .._formats.tenx_hdf5 import is_tenx
from .._formats.tools import LAYOUTS, find_layout
from .._layout.header import find_header
from .._layout.request import Request
from .._layout.sheet import without_endings
from .._parsing.cells import open_cells
from .._parsing.hdf5 import is_hdf5

logger = logging.getLogger("countwise")

#: The end of a file's or folder's name that says what a tool put there, and not which sample it is.
_USUAL_END = re.compile(
    r"((^|[._-])((sample_|cell_)(?=filtered|raw|feature)|per_sample_)?"
    r"((un)?filtered|raw|features?|genes?|peak|tf|bc|matrix|matrices|mat|mex|outs?|counts?|dge|solo|multi|"
    r"sparse|cells_x_genes|mtx|h5|hdf5|tar|tgz|zip|gz|bz2|xz|zst))+$|(?<![a-z])matrix[._-]|solo\.out$",
    re.IGNORECASE,
)
#: STARsolo has a folder for each way of counting one sample's reads.
_STARSOLO = re.compile(r"(Gene\w*|SJ|Velocyto)/(raw|filtered)")
#: Folders that hold one for each genome, sample or bin size of a run, and those that are called after a tool.
_LISTING = re.compile(r".*_matrices(_mex)?|per_sample_outs|binned_outputs")
_TOOLS = ("salmon", "kallisto", "quant")
_RAW = re.compile("(^|[._/-])(raw|unfiltered)[._/-]", re.IGNORECASE)
#: Of several matrices of one sample, the one that lacks these in its path is read; the first weighs most.
_SECOND_BEST = (
    "(SJ|Velocyto)/(raw|filtered)/",
    _RAW.pattern,
    "^(?!.*filtered)",
    "tf_bc",
    "genefull",
    r"\.(tar|tgz|zip)",
    r"\.mtx",
)
#: Matrices so named hold other reads of the same cells, or the same tissue in other bins, which counts do not show.
_ALTERNATIVE = re.compile(
    r"(?<![a-z])((un)?spliced|ambiguous|mature|nascent|square_\d+um|UniqueAndMult|[RD][SB]EC_[MR])", re.IGNORECASE
)
_MOST_PROBED = 20
_BY_PRODUCT = re.compile(
    r"meta|annot|metrics|summary|reference|sheet|cluster|design|tx2gene|coldata|singlecell|taxonomy", re.IGNORECASE
)


def choose_files(path: Path, finder: FileFinder, request: Request) -> list[Source]:
    """Return a tool's results if they are what a folder or archive holds, else the files at its top."""
    root = str(path)
    usual = finder.at_top(path)
    if not path.is_dir() and not finder.all_members(path):
        return usual
    everything = finder.everything(path)
    if not path.is_dir() and len(everything) == 1:
        return usual
    try:
        matrices = _best_matrices(_nearest(filter(_is_matrix_name, everything), root, _is_matrix), root)
    except ValueError:  # Matrices that lie deeper do not stand in the way of a table at the top.
        if any(map(_is_mtx, usual)) or not _other_tables(usual, [], request):
            raise
        return usual
    chosen = matrices or _nearest(_results_of_a_tool(everything, request), root)
    if not chosen:
        _warn_of_deeper_tables(root, usual, everything, request)
        return usual
    labels = {file.label for file in chosen}
    tables = _other_tables(usual, chosen, request)
    if tables and not _outweigh(chosen, tables, usual, root):
        if not labels <= {file.label for file in usual}:
            _warn_left_out(root, [file.label for file in chosen])
        return usual
    if tables:
        logger.warning("%s: left out %s, unlike the other files.", root, listing((file.name for file in tables), 4))
    return sorted(chosen, key=lambda file: natural_order(file.label))


def _warn_left_out(root: str, labels: list[str]) -> None:
    logger.warning("%s: left out %s. To read those, pass them.", root, listing(labels, 4))


def _warn_of_deeper_tables(root: str, usual: list[Source], everything: list[Source], request: Request) -> None:
    """Point out samples in a subfolder, which is not read if there are files at the top."""
    labels = {file.label for file in usual}
    endings = {PurePosixPath(file.name).suffix for file in usual}
    alike = [file for file in everything if file.label not in labels and PurePosixPath(file.name).suffix in endings]
    if tables := _other_tables(alike[:_MOST_PROBED], [], request):
        _warn_left_out(root, [file.label for file in tables])


def _nearest(files: Iterable[Source], root: str, is_result: Callable[[Source], bool] = bool) -> list[Source]:
    """Keep the results that lie in a sample's folder at most, or else the least deep. Deeper ones may be a rerun's."""
    by_depth: dict[int, list[Source]] = {}
    for file in files:
        by_depth.setdefault(max(_depth(file, root), 1), []).append(file)
    for depth in sorted(by_depth):
        if results := list(filter(is_result, by_depth.pop(depth))):
            names = {file.name for file in results}
            if deeper := [file.label for rest in by_depth.values() for file in rest if file.name in names]:
                _warn_left_out(root, deeper)
            return results
    return []


def _depth(file: Source, root: str) -> int:
    """Count the folders on disk between ``root`` and a file that no tool has named."""
    folders = _naming_parts(file, root)[:-1] if file.on_disk else []
    unlisted = [name for above, name in pairwise(["", *folders]) if not _LISTING.fullmatch(above)]
    return sum(
        bool(_USUAL_END.sub("", name)) and name not in _TOOLS and not _LISTING.fullmatch(name) for name in unlisted
    )


def _outweigh(chosen: list[Source], tables: list[Source], usual: list[Source], root: str) -> bool:
    """Say whether to pass over other tables. One at the top may be the merged result of what lies deeper."""
    at_top = {file.label for file in usual}
    if any(_is_mtx(file) and file.label in at_top for file in chosen):
        return True
    if any(_is_matrix_name(file) and not sample_path(file, root) for file in chosen):
        return True  # The folder is one sample's output.
    n_alike = max(Counter(PurePosixPath(file.name).suffix for file in tables).values())
    depth = min(len(_parts(file, root)) for file in tables)
    return min(len(_parts(file, root)) for file in chosen) <= depth and len(chosen) >= n_alike + _is_matrix_name(
        chosen[0]
    )


def _other_tables(usual: list[Source], chosen: list[Source], request: Request) -> list[Source]:
    """List the files at the top that may hold counts, and are neither chosen nor named like by-products."""
    labels = {file.label for file in chosen}
    others = [file for file in usual if file.label not in labels and not _BY_PRODUCT.search(file.name)]
    if all(map(_is_matrix_name, chosen)):
        others = [file for file in others if not _is_mtx(file) and not is_companion(file)]
    return [file for file in others if _may_hold_counts(file, request)]


def _may_hold_counts(file: Source, request: Request) -> bool:
    try:
        header = find_header(open_cells(file, encoding=request.encoding).head, request.among)
    except (ValueError, ImportError):
        return False
    return len(header.names) > 1


def _results_of_a_tool(files: list[Source], request: Request) -> list[Source]:
    """Return the files that are named as one tool names its results, if the first of them is such a result."""
    endings = [ending for layout in LAYOUTS for ending in layout.endings]
    for ending in dict.fromkeys([*endings, r"\.shared"]):
        pattern = re.compile(f"(?:{ending})$", re.IGNORECASE)
        found = [file for file in files if pattern.search(file.name)]
        if found and (ending not in endings or _has_layout(found[0], request)):
            return found
    return []


def _has_layout(file: Source, request: Request) -> bool:
    try:
        return find_layout(open_cells(file, encoding=request.encoding).head) is not None
    except ValueError:  # It may be something else by that name. If it is read after all, its reader reports it.
        return False


def _is_mtx(file: Source) -> bool:
    return file.name.lower().endswith(".mtx")


def _is_matrix_name(file: Source) -> bool:
    return file.name.lower().endswith((".mtx", ".h5", ".hdf5", ".loom"))


def _is_matrix(file: Source) -> bool:
    """Say whether a file holds cells, without opening those that kallisto and Cell Ranger name for other uses."""
    name = file.name.lower()
    if name.endswith((".h5", ".hdf5")) and not name.endswith(
        ("abundance.h5", "molecule_info.h5", "probe_bc_matrix.h5")
    ):
        return "bc_matri" in name or not is_hdf5(file) or is_tenx(file)  # A damaged one is reported when read.
    return _is_mtx(file)


def _parts(file: Source, root: str) -> list[str]:
    """Split the way from ``root`` to a file, through folders and archives."""
    way = file.label if root == "." else file.label.removeprefix(root)
    return [part for part in re.split(r"[/\\:]", way) if part]


def _naming_parts(file: Source, root: str) -> list[str]:
    """Return the parts of the way to a file that may name its sample. The last stands for the file."""
    parts = _parts(file, root)
    return [*parts[:-3], "matrix"] if _STARSOLO.fullmatch("/".join(file.folders[-2:])) else parts


def sample_path(file: Source, root: str = "") -> tuple[str, ...]:
    """Return the parts of a path that tell the sample: ``S1`` of ``S1/outs/filtered_feature_bc_matrix.h5``."""
    parts = _naming_parts(file, root)
    kept = []
    for above, part in zip(["", *parts], parts, strict=False):
        is_genome = above.lower().endswith(("_matrices", "_matrices_mex")) and part is not parts[-1]
        if not is_genome and (name := _USUAL_END.sub("", without_endings(part.removesuffix(".loom"))).strip("._-")):
            kept.append(name)
    return tuple(kept)


def _best_matrices(files: list[Source], root: str) -> list[Source]:
    """Keep one matrix for each sample: the filtered one, and HDF5 before text."""
    by_sample: dict[tuple[str, ...], list[Source]] = {}
    for file in files:
        by_sample.setdefault(sample_path(file, root), []).append(file)
    best = {sample: _best_of(found, root) for sample, found in by_sample.items()}
    # Cell Ranger multi has the raw matrix of a whole run above those of its samples. Parse has the sum of its samples.
    pooled = [sample for sample in best if sample[-1:] in (("all-sample",), ("all-well",))]
    kept = [
        file
        for sample, file in best.items()
        if (sample in pooled or not any(sample[:-1] == other[:-1] for other in pooled))
        and not (
            _RAW.search("/".join(_parts(file, root)))
            and any(other != sample and other[: len(sample)] == sample for other in best)
        )
    ]
    refuse_alternatives(kept, root)
    return kept


def _faults(file: Source, root: str) -> list[bool]:
    way = "/".join(_parts(file, root))
    return [bool(re.search(pattern, way, re.IGNORECASE)) for pattern in _SECOND_BEST]


def _best_of(matrices: list[Source], root: str) -> Source:
    ranked = sorted(matrices, key=lambda file: _faults(file, root))
    if ties := [file for file in ranked[1:] if _faults(file, root) == _faults(ranked[0], root)]:
        raise same_cells_error([ranked[0], *ties])
    if ranked[1:]:
        logger.info("%s: chose %s over %s.", root, ranked[0].label, listing((file.label for file in ranked[1:]), 3))
    return ranked[0]


def refuse_alternatives(matrices: Sequence[Source], root: str) -> None:
    """Refuse to join, as if they were samples, matrices that count the same cells in different ways."""
    if len({tuple(_ALTERNATIVE.findall("/".join(_parts(file, root)))) for file in matrices}) > 1:
        raise same_cells_error(matrices)
    in_folder = Counter(file.label.removesuffix(file.path.name) for file in matrices if _is_mtx(file))
    texts = [file for file in matrices if _is_mtx(file) and in_folder[file.label.removesuffix(file.path.name)] > 1]
    for matrix in texts:
        barcodes = companion(matrix, CELLS)
        if barcodes is None or is_own(barcodes, matrix, CELLS):
            continue
        if owners := [other for other in texts if is_own(barcodes, other, CELLS)]:
            raise same_cells_error([owners[0], matrix])


def same_cells_error(matrices: Sequence[Source], evidence: str = "") -> ValueError:
    """Ask for a choice among several counts of the same cells or samples."""
    labels = listing(file.label for file in matrices)
    cure = "Pass the one to read."
    if evidence:
        cure = f"They seem so because {evidence}. {cure} Files that you pass as a list of paths are all read."
    return ValueError(f"There are several 10x matrices, or tables, of the same cells: {labels}. {cure}")


def without_companions(files: list[Source]) -> list[Source]:
    """Drop the barcodes and features that a list names together with their matrix."""
    if not any(map(_is_mtx, files)):
        return files
    return [file for file in files if _is_matrix_name(file) or not is_companion(file)]


def sample_names(files: Sequence[Source]) -> list[str]:
    """Call each matrix by the shortest end of its path that tells it from the others."""
    paths = [sample_path(_absolute(file)) for file in files]
    while len(files) > 1 and all(paths) and len({path[-1] for path in paths}) == 1:
        paths = [path[:-1] for path in paths]
    for length in range(1, max(map(len, paths)) + 1):
        names = ["_".join(path[-length:]) for path in paths]
        if all(names) and len(set(names)) == len(names):
            return names
    raise ValueError(
        f"The names of {listing((file.label for file in files), 4)} do not tell their samples apart. Pass one of them, "
        "or a mapping from each sample's name to its file."
    )


def _absolute(file: Source) -> Source:
    return replace(file, label=os.path.abspath(file.label))
