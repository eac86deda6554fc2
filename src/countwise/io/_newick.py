"""Read a tree from a Newick or NEXUS file."""

from __future__ import annotations

import os

from ..stats import Tree
from ..stats._tree.newick import is_nexus, parse_nexus
from ._files.archives import single_file
from ._files.source import open_source
from ._parsing.text import whole_text


def read_newick(path: str | os.PathLike[str], *, encoding: str | None = None) -> Tree:
    """Read one tree from a Newick or NEXUS file, a compressed one, or a QIIME 2 ``.qza`` artifact.

    Labels may be quoted, and keep their underscores and inner spaces. Comments and line breaks are skipped.
    Support values become the names of internal nodes. Lengths may be missing, a node may have any number of
    children, and the tree may be of any depth. The root is where the outermost brackets put it.
    A NEXUS file must hold one tree, whose tips are named by its ``translate`` table if it has one.

    Parameters
    ----------
    path
        The file. For text, see :meth:`Tree.from_newick <countwise.stats.Tree.from_newick>`.
    encoding
        Needed only if the file is neither UTF-8 nor UTF-16.

    Returns
    -------
    Tree
        The whole tree; :func:`countwise.pp.dtm_residuals` prunes it to the features.

    Examples
    --------
    >>> import countwise as cw
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tree.nwk")
    ...     _ = path.write_text("((otu_1:0.1,'otu 2':2e-3)0.98:0.4,otu_3);")
    ...     tree = cw.io.read_newick(path)
    >>> tree.leaf_names.tolist()
    ['otu_1', 'otu 2', 'otu_3']
    """
    if isinstance(path, str) and path.lstrip().startswith("(") and path.rstrip().endswith(";"):
        raise ValueError("read_newick takes a path, but this is Newick text. Use countwise.stats.Tree.from_newick.")
    text = whole_text(single_file(open_source(path), "tree.nwk"), encoding)
    if "(" not in text:
        raise ValueError(f"{path} holds no Newick tree, such as '(a,b);': it begins {text[:40]!r}.")
    try:
        if is_nexus(text):
            parents, names, lengths = parse_nexus(text)
            return Tree(parents, names, lengths=lengths)
        return Tree.from_newick(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
