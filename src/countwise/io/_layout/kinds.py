"""What a list of names looks like: sequences, lineages, gene ids, cell barcodes and so on."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

#: Names that are looked at, spread evenly over a longer list.
_ENOUGH = 300


@dataclass(frozen=True)
class Kind:
    """A list is of this kind if its ``share`` of the names, and ``least`` of them, match ``pattern`` whole."""

    name: str
    of: Literal["features", "samples"]
    pattern: str
    #: Whether such names are hardly ever on the other side.
    sure: bool = True
    share: float = 0.5
    least: int = 1

    def matches(self, name: str) -> bool:
        """Say whether one name is of this kind."""
        return bool(re.fullmatch(self.pattern, name))

    def describes(self, names: Sequence[str]) -> bool:
        """Say whether a list is of this kind."""
        some = names[:: len(names) // _ENOUGH + 1]
        n_matching = sum(1 for _ in filter(re.compile(self.pattern).fullmatch, some))
        return n_matching >= max(self.share * len(some), self.least)


# Amplicons are longer than any cell barcode.
SEQUENCES = Kind("sequences", "features", r"[ACGTNacgtn]{40,}")
OTU_IDS = Kind("ASV or OTU ids", "features", r"(?i)(gg_)?([zs]?otu|asv|esv|denovo|phylo)[_ .-]?\d+([;.].*)?")
# A bar plot of few taxa may have more columns of metadata than of counts.
LINEAGES = Kind(
    "lineages",
    "features",
    r"((?i:[dkpcofgs])|D_\d+)__[A-Za-z\[].*|.*[;|] ?[dkpcofgs]__?[A-Z].*|(Bacteria|Archaea|Eukaryota|Fungi)[;|].*",
    share=0.1,
)
GENE_IDS = Kind(
    "gene ids",
    "features",
    r"(ENS[A-Z]*[GTE]\d{6,}|FB(gn|tr)\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]|[NX][MR]_\d{6,}|"
    r"[a-z]{3}-(miR|mir|let)-\d).*",
)
CELL_BARCODES = Kind(
    "cell barcodes", "samples", r"(.*[_:.#-])?([ACGT]{14}|[ACGT]{16})[-.]\d+([_:.-].*)?|[ACGT]{4,}-\d+"
)
BARE_BARCODES = Kind("barcodes", "samples", r"(.*[_:.#-])?[ACGTN]{12,18}([_:.#-].*)?", sure=False)

KINDS = (
    SEQUENCES,
    OTU_IDS,
    LINEAGES,
    GENE_IDS,
    Kind("peaks", "features", r"chr\w+[:_.-]\d+[_.-]\d+"),
    CELL_BARCODES,
    Kind(
        "sample ids",
        "samples",
        r"(?i:sample|cell)[_ .-]?\d+|[SED]R[RSX]\d{6,}|GSM\d{5,}(_.*)?|SAM[NED]A?\d{6,}|(TCGA|GTEX)[-.].+",
    ),
    # Samples may be called after the gene that was knocked out. Families that every genome has stand for the rest.
    Kind(
        "gene symbols",
        "features",
        r"(?i)(m?rp[ls]\d+|mt-[a-z]{2}|slc\d+a\d|z(nf|fp)\d+|tmem\d+|linc\d{5}|loc\d{6}|gm\d{3}|c\d+orf\d|fam\d+[a-z]|"
        r"nduf[abs]\d|psm[abcd]\d|ccdc\d|cc[lr]\d|cxc[lr]\d|\w{8,10}rik|a[clp]\d{6}\.\d|rp11-|hla-[a-e]).*",
        sure=False,
        share=0.02,
        least=3,
    ),
    Kind("numbered features", "features", r"(?i)(gene|feature|peak|taxon|species|guide)[_ .-]?\d+", sure=False),
    Kind("hashes, as QIIME 2 names its features", "features", r"[0-9a-f]{32}", sure=False),
    # Lineage barcodes are features, and look the same.
    BARE_BARCODES,
    Kind(
        "named like samples",
        "samples",
        r"(?i)(s|samp|ctrl|control|wt|ko|patient|donor|subject|mouse|(un)?treated)[_ .-]?\d+[a-z]?|"
        r".*rep(licate)?[_ .-]?\d+",
        sure=False,
    ),
)


def kind_of(names: Sequence[str], *, sure: bool) -> Kind | None:
    """Return the first of the sure kinds, or of the others, that describes the names."""
    return next((kind for kind in KINDS if kind.sure == sure and kind.describes(names)), None)
