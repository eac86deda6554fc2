"""Run the pages that show results, and rewrite those results: ``python -m docs.examples [PAGE ...]``.

A page's blocks run in order, in a folder that holds its data. What a block prints replaces the ``text`` block after it,
and the figures that it draws replace the images that the page shows before its next code block.
"""

import io
import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

from tests.blocks import ROOT, Block, blocks_of, code_blocks, link_files, run_block
from tests.shared import SHARED

#: Each page, and the folder of its data under ``COUNTWISE_SHARED/data``.
PAGES = {
    "index.md": None,
    "examples/odd-counts.md": "pbmc3k",
    "examples/interferon.md": "kang_ifnb",
    "examples/variants.md": "splash_runs/sarscov2_rbd",
    "examples/colorectal-cancer.md": "crc_wirbel",
    "examples/diet-swap.md": "dietswap",
    "examples/crispr-screen.md": "crispr_hap1",
    "examples/exon-usage.md": "pasilla_exons",
    "examples/visium.md": "visium_dlpfc",
}
_DPI = 110


def save_small(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is about a third of the size."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=_DPI, bbox_inches="tight")
    Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


def save_figures(block: Block, text_after: str) -> None:
    """Write the open figures to the images that ``text_after`` shows, and close them."""
    images = re.findall(r"!\[[^\]]*\]\(([^)]+)\)", text_after)
    numbers = plt.get_fignums()
    if len(numbers) != len(images):
        sys.exit(
            f"{block.page}:{block.line} draws {len(numbers)} figures, but {len(images)} images follow it."
        )
    for number, image in zip(numbers, images, strict=True):
        save_small(plt.figure(number), block.page.parent / image)
    plt.close("all")


def rewrite(page: Path) -> None:
    """Run a page in the working folder, and bring its output and its figures up to date."""
    text = page.read_text(encoding="utf-8")
    blocks = code_blocks(page)
    ends = [block.span[0] for block in blocks[1:]] + [len(text)]
    outputs = [block for block in blocks_of(page) if block.language == "text"]
    variables: dict[str, object] = {}
    replacements = []
    for block, end in zip(blocks, ends, strict=True):
        printed = run_block(block, variables)
        save_figures(block, text[block.span[1] : end])
        shown = [
            output.span for output in outputs if block.span[1] < output.span[0] < end
        ]
        if shown:
            replacements.append(
                (
                    shown[0],
                    "".join(f"{line.rstrip()}\n" for line in printed.splitlines()),
                )
            )
    for (start, stop), printed in reversed(replacements):
        text = text[:start] + printed + text[stop:]
    page.write_text(text, encoding="utf-8")


def main(names: list[str]) -> None:
    """Rewrite the pages with these names, such as ``visium``, or all of them."""
    known = {Path(page).stem: page for page in PAGES}
    if unknown := set(names) - set(known):
        sys.exit(
            f"There is no page {', '.join(sorted(unknown))}. Choose from {', '.join(known)}."
        )
    plt.switch_backend("Agg")
    for page in (known[name] for name in names or known):
        with TemporaryDirectory() as folder:
            if data := PAGES[page]:
                source = SHARED / "data" / data
                if not source.is_dir():
                    sys.exit(
                        f"{page} needs {source}. Set COUNTWISE_SHARED to the folder that holds data/{data}."
                    )
                link_files(source, Path(folder))
            with chdir(folder):
                rewrite(ROOT / "docs" / page)
        sys.stdout.write(f"Rewrote docs/{page}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
