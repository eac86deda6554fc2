"""What the headings, cells and names that pipelines write mean. Headings are compared by their letters and digits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

_SAMPLE = "sample|cell|library|lib|run|specimen|well|spot|replicate"
_FEATURE = (
    "feature|gene|ensgene|ensembl|ensg|entrez|symbol|hgnc|ncbi|refseq|transcript|tx|exon|locus|orf|otu|asv|taxon|taxa|"
    "tax|taxonomy|species|genus|clade|sgrna|shrna|grna|guide|sequence|seq|peak|region|probe|target|protein|mirna|tag|"
    "observation|antibody|tracking"
)
_NAME = "id|ids|name|names|identifier|accession|index|key|number|no"
_SAMPLE_HEADING = re.compile(f"({_SAMPLE}|barcode)+s?({_NAME})?")
_FEATURE_HEADING = re.compile(f"({_FEATURE})+s?({_NAME})?")
_NAME_HEADING = re.compile(f"({_SAMPLE}|{_FEATURE}|barcode|row)*s?({_NAME})?|unnamed0")
_COUNT_HEADING = re.compile(
    "(raw|read|umi|n|num|total)?(count|counts|reads|umi|umis|value|abundance|freq|frequency)|n|x"
)
#: Numbers that describe a feature.
_FEATURE_NUMBER = re.compile(
    "(gene|transcript|tx|exon|exonic|feature|effective|eff|mean|avg|seq|sequence)?(length|len|width|size)(bp|kb|nt)?|"
    "(percent|percentage|pct)(gene)?gc(content)?|gc(content|percent|pct)|chr|chrom|chromosome(name)?|seqnames?|contig|strand|"
    "(chrom|gene|tx|exon|peak)(start|end)(bp)?|(start|end)(position|pos|bp)|position|confidence|(peak)?score|"
    f"(row|base)?(mean|average)s?(counts?|reads)?|taxonomy|description|({_FEATURE})+({_NAME})|"
    "entrez(gene)?|id|gene|symbol|sgrna|guide|otu|transcript|exon|feature"
)
#: Numbers that describe a sample. Few, because the other headings are then genes, such as GC and MAX.
_SAMPLE_NUMBER = re.compile(
    "length|depth|lib(rary)?size|ncounts?|numotus|age|batch|lane|day|time|"
    "timepoint|dose|replicate|group|condition|cluster|donor|patient|subject|label|sex"
)
_CHROMOSOME = re.compile("chr|chrom|chromosome(name)?|seqnames?|contig|scaffold")
_LOCATION = re.compile(
    f"{_CHROMOSOME.pattern}|strand|(chrom|gene|tx|exon|peak)?(start|end|stop)|pos(ition)?|tss|length|width"
)
#: Words in the headings of a sample sheet.
_SAMPLE_PROPERTY = re.compile(
    "(?<![a-z])(sample|condition|group|treatment|drug|dex|genotype|sex|gender|tissue|organism|strain|batch|donor|"
    "patient|subject|site|diagnosis|disease|infection|celltype|timepoint|fastq|characteristics)(?![a-z])",
    re.IGNORECASE,
)
#: Headings, and endings of values, in which the lanes or runs of one sample differ.
_OF_A_LANE = re.compile(
    "(?<![a-z])(fastq|fq|bam|cram|files?|filename|path|url|ftp|md5|lanes?|runs?|flowcell|fcid|unit|experiment|library|"
    "index|barcode|reads?|r[12]|bases|bytes|spots|yield|instrument|avgspotlen|technical|release|create)(?![a-z])",
    re.IGNORECASE,
)
_READS_FILE = re.compile(r".*\.(fastq|fq|bam|cram|sra)(\.gz)?", re.IGNORECASE)
_SIGNS = re.compile(r"[\W_]+")
_TOTAL = re.compile("(row|col|column|grand)?(total|sum)s?(counts?|reads)?")
#: What HTSeq, DEXSeq, STAR, featureCounts and CITE-seq-Count call the reads of no feature. R puts an X before a _.
_UNASSIGNED = re.compile(
    r"(?=[x_ntlau])("  # Most names fail at this first letter.
    r"(X?_+|N[_.])(no.?feature|ambiguous(.readpair.position|\[.*\])?|empty|unmapped|multimapping)|"
    r"(X?_+)?(no_feature|(too.)?low.?aqual|not.?aligned|alignment.not.unique|unmapped)|"
    r"unassigned.(unmapped|read.type|singleton|mappingquality|chimera|fragmentlength|duplicate|multimapping|secondary|"
    r"non(split|junction)|nofeatures|overlapping.length|ambiguity))",
    re.IGNORECASE,
)
_MISSING = re.compile(r"|na|n/a|nan|<na>|null|none|nd|n\.d\.|-+|\.|\?|[-+]?inf(inity)?|#[a-z/0]+[!?]?", re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"[-+~<>\u2212]?\d[\d.,'\u2019\s]*%?")


@lru_cache(maxsize=256)
def plain(heading: str) -> str:
    """Reduce a heading to its lower-case letters and digits."""
    return _SIGNS.sub("", heading.casefold())


def _matches(pattern: re.Pattern[str], heading: str) -> bool:
    return 0 < len(heading) <= 40 and bool((word := plain(heading)) and pattern.fullmatch(word))


def heads_names(heading: str) -> bool:
    """Say whether a heading is that of a column of names, such as ``gene_id`` or ``#OTU ID``."""
    return plain(heading) != "s" and _matches(_NAME_HEADING, heading)


def heads_samples(heading: str) -> bool:
    """Say whether a heading is that of a column of sample names."""
    return _matches(_SAMPLE_HEADING, heading)


def heads_only_samples(heading: str) -> bool:
    """Say whether a heading is surely that of samples: a barcode names a cell in one table and a feature in another."""
    return heads_samples(heading) and not plain(heading).startswith("barcode")


def heads_features(heading: str) -> bool:
    """Say whether a heading is that of a column of feature names."""
    return _matches(_FEATURE_HEADING, heading)


def heads_counts(heading: str) -> bool:
    """Say whether a heading says only that its column holds counts."""
    return _matches(_COUNT_HEADING, heading)


def heads_annotation(heading: str, *, of_samples: bool) -> bool:
    """Say whether a heading is that of an annotation, even if its column holds numbers."""
    return _matches(_SAMPLE_NUMBER if of_samples else _FEATURE_NUMBER, heading)


def heads_chromosomes(heading: str) -> bool:
    """Say whether a heading is that of a column of chromosomes."""
    return _matches(_CHROMOSOME, heading)


def heads_location(heading: str) -> bool:
    """Say whether a heading is that of a feature's place or extent in the genome."""
    return _matches(_LOCATION, heading)


def describes_samples(heading: str) -> bool:
    """Say whether a heading is one of those that sample sheets have."""
    return bool(_SAMPLE_PROPERTY.search(heading))


def differs_by_lane(heading: str, values: list[str]) -> bool:
    """Say whether a column of a sample sheet describes a lane or run, and not the sample."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", heading)
    return bool(_OF_A_LANE.search(heading) or _OF_A_LANE.search(spaced)) or all(map(_READS_FILE.fullmatch, values))


def is_numbered(heading: str) -> bool:
    """Say whether a heading holds a number, as those of replicates do."""
    return any(map(str.isdigit, heading))


def is_total(name: str) -> bool:
    """Say whether a name is that of a row or column of totals."""
    return _matches(_TOTAL, name)


def find_unassigned(names: Sequence[str]) -> dict[int, str]:
    """Return the places of the names that stand for reads of no feature, and those names without their marks."""
    found = set(filter(_UNASSIGNED.fullmatch, names))
    if not found:
        return {}
    if "no_feature" in found:  # Only then is this bare word HTSeq's.
        found.add("ambiguous")
    return {k: re.sub(r"^X?_+|\[.*", "", name) for k, name in enumerate(names) if name in found}


def is_missing(cell: str) -> bool:
    """Say whether a cell among numbers stands for one that is missing or failed."""
    return bool(_MISSING.fullmatch(cell))


def are_row_numbers(cells: Sequence[str]) -> bool:
    """Say whether cells count the rows, as R does from 1 and pandas from 0."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in (0, 1))


def is_padded(cell: str) -> bool:
    """Say whether a cell has leading zeros, as names do and counts do not."""
    return len(cell) > 1 and cell[0] == "0" and cell.isdigit()


def is_number_like(cell: str) -> bool:
    """Say whether a cell is a number in a spelling that is not read, such as ``1 234`` or ``12%``."""
    return bool(_NUMBER_LIKE.fullmatch(cell))


#: Names that are looked at, spread evenly over a longer list.
_NAMES_SAMPLED = 300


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
        some = names[:: len(names) // _NAMES_SAMPLED + 1]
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
