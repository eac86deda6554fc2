"""Named sets of features, read from a dictionary, a table or a GMT file, and matched to the features of the counts."""

from __future__ import annotations

import codecs
import gzip
import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..checks import about, listing

#: Each set's members by its name; decoupler's table of ``source``, ``target`` and perhaps ``weight``; or a GMT file.
SetsLike: TypeAlias = Mapping[Any, Iterable[Any]] | pd.DataFrame | str | os.PathLike[str]

#: If the features hold less than this share of the sets' members, the two are likely to be named differently.
_FEW_KNOWN = 0.05
_GZIP_START = b"\x1f\x8b"

logger = logging.getLogger("countwise")


class Sets(NamedTuple):
    """Sets, matched to features."""

    names: pd.Index
    #: (n_sets, n_features): 1 for a member, or the weight that the user gave it.
    members: sparse.csr_array


@about("sets", "feature_names")
def read_sets(sets: SetsLike, features: pd.Index) -> Sets:
    """Match sets to ``features`` by name. A name that several features share stands for all of them."""
    names, pairs = _as_pairs(sets)
    if pairs.empty:
        raise ValueError("sets has no set with a member.")
    columns = pd.DataFrame({"target": np.array(features.map(str), object), "column": np.arange(len(features))})
    known = pairs.merge(columns[np.asarray(features.notna())], on="target")
    wanted = pd.Index(pairs["target"].unique())
    if (n_known := known["target"].nunique()) < _FEW_KNOWN * len(wanted):
        message = (
            f"{n_known:,} of the sets' {len(wanted):,} members are among the features. The sets name "
            f"{listing(wanted, 3)}, and the features are {listing(features.dropna(), 3)}. {_cure(wanted, features)}"
        )
        if not n_known:
            raise ValueError(message)
        logger.warning("Only %s", message)
    elif len(unknown := names.difference(pd.Index(known["source"].unique()), sort=False)):
        logger.warning("These sets have no member among the features, and are not tested: %s.", listing(unknown, 5))
    places = names.get_indexer(pd.Index(known["source"])), known["column"].to_numpy()
    return Sets(names, sparse.csr_array((known["weight"].to_numpy(), places), (len(names), len(features))))


def _cure(wanted: pd.Index, features: pd.Index) -> str:
    if wanted.str.upper().isin([str(name).upper() for name in features]).mean() >= _FEW_KNOWN:
        return "They differ in case, as human and mouse symbols do: use the sets of your species."
    if _unversioned(wanted).isin(_unversioned(features)).mean() >= _FEW_KNOWN:
        return "They differ in the version after the dot: cut it off both, as by .str.split('.').str[0]."
    return "Give the features' names in the sets' terms, such as the column of symbols, as feature_names."


def _unversioned(names: pd.Index) -> pd.Index:
    return pd.Index([str(name).partition(".")[0] for name in names])


def _as_pairs(sets: Any) -> tuple[pd.Index, pd.DataFrame]:
    """Return the sets' names, and a row of ``source``, ``target`` and ``weight`` for each member of each."""
    if isinstance(sets, str | os.PathLike):
        sets = _read_gmt(Path(sets).expanduser())
    if isinstance(sets, Mapping):
        names = pd.Index([str(name) for name in sets], dtype=object)
        if names.has_duplicates:
            raise ValueError(f"Several sets are named {listing(names[names.duplicated()])}. Give each its own name.")
        for name, members in sets.items():
            if isinstance(members, str | Mapping) or not isinstance(members, Iterable):
                raise TypeError(
                    f"The set {name!r} must be a list of features' names, not {type(members).__name__}. Weights go in "
                    "a table with the columns 'source', 'target' and 'weight'."
                )
        rows = [(name, member) for name, members in zip(names, sets.values(), strict=True) for member in members]
        return names, _checked(pd.DataFrame(rows, columns=["source", "target"], dtype=object))
    if not isinstance(sets, pd.DataFrame):
        raise TypeError(f"sets must be a dictionary, a table or the path of a GMT file, not {type(sets).__name__}.")
    pairs = _checked(sets)
    return pd.Index(pairs["source"].unique(), dtype=object), pairs


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    """Spell the names as text, and keep each member of a set once."""
    if not {"source", "target"} <= set(table.columns):
        raise ValueError(
            "A table of sets needs the columns 'source' (the set) and 'target' (a member), and may have 'weight'. It "
            f"has {listing(table.columns)}: rename them."
        )
    table = table.dropna(subset=["source", "target"])
    pairs = pd.DataFrame({name: [str(label) for label in table[name]] for name in ("source", "target")}, dtype=object)
    pairs["weight"] = pd.to_numeric(table["weight"], "coerce").to_numpy(np.float64) if "weight" in table else 1.0
    if not np.isfinite(pairs["weight"]).all():
        raise ValueError("The column 'weight' of sets must hold a finite number in every row. Fill it in, or drop it.")
    pairs = pairs.drop_duplicates()
    if len(twice := pairs[pairs.duplicated(["source", "target"])]):
        source, target, _ = twice.iloc[0]
        raise ValueError(f"The set {source!r} gives {target!r} two different weights. Keep one of them.")
    return pairs[pairs["weight"] != 0]


def _read_gmt(path: Path) -> dict[str, list[str]]:
    """Read lines of a name, a description and members, all parted by tabs."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(
            f"sets={str(path)!r} is not a file. No sets come with countwise: download a GMT file, as from MSigDB."
        )
    content = path.read_bytes()
    content = gzip.decompress(content) if content.startswith(_GZIP_START) else content
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(content.decode(encoding, "replace").splitlines(), 1):
        if not line.strip():
            continue
        name, *fields = (field.strip() for field in line.split("\t"))
        if not fields:
            raise ValueError(
                f"Line {number} of {path} has no tab. A GMT file has a line for each set, with its name, a description "
                "and its members, parted by tabs. Read any other file into a dictionary or a table."
            )
        if name in sets:
            raise ValueError(
                f"Line {number} of {path} names the set {name!r} again. Give each set one line. If the file has a "
                "line for each member, read it into a table with the columns 'source' and 'target'."
            )
        sets[name] = [member for member in fields[1:] if member]
    return sets
