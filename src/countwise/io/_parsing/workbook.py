"""An Excel worksheet as cells, by openpyxl. Its rows count as lines."""

from __future__ import annotations

import datetime
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import alternatives, listing
from .._files.source import Source
from .grid import Cell, Grid, StoredValues, number_rows
from .text import composed

logger = logging.getLogger("countwise")

#: Excel turns names such as MARCH1 into dates, and shows them in these formats.
_DATE_FORMATS = {"d-mmm": "{day}-{month}", "dd-mmm": "{day:02}-{month}", "mmm-yy": "{month}-{year:02}"}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_ROWS_AT_ONCE = 1000


def worksheet_grids(source: Source, sheet: str | None) -> Iterator[Grid]:
    """Yield the rows of the named sheet, or of the first visible sheet that holds a table."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError(f"Reading {source.label} needs the extra xlsx: pip install openpyxl.") from None
    place = source.in_place()
    with place.open("rb") if isinstance(place, Path) else place as stream:
        with _reading(source.label):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            with _reading(source.label):
                for page in book.worksheets:
                    page.reset_dimensions()  # Some programs record too small a range.
                sizes = {page.title: _size(page) for page in book.worksheets if page.sheet_state == "visible"}
            filled = [title for title, size in sizes.items() if size == max(sizes.values()) > 0]
            if sheet is not None and sheet not in book.sheetnames:
                raise ValueError(f"{source.label} has no sheet {sheet!r}. {alternatives(sheet, book.sheetnames)}")
            if sheet is None and not filled:
                return
            if sheet is None and len(filled) > 1:
                logger.warning("%s: read sheet %r and not %s.", source.label, filled[0], listing(filled[1:]))
            rows = book[filled[0] if sheet is None else sheet].iter_rows()
            for first_line in count(1, _ROWS_AT_ONCE):
                with _reading(source.label):
                    some = [list(map(_as_shown, row)) for row in islice(rows, _ROWS_AT_ONCE)]
                if not some:
                    return
                distinct, codes, widths = number_rows(some)
                lines = first_line + np.arange(len(some))
                yield Grid.of(source.label, StoredValues(distinct), codes, widths, lines)


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # About styles it drops.
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"{label} is a damaged workbook ({error}). Save it again from Excel.") from None


def _size(page: Any) -> int:
    """Return 0 for an empty sheet, 1 for one that holds only notes, and 2 for one with rows of several cells."""
    size = n_wide = 0
    for row in page.iter_rows(max_row=_ROWS_AT_ONCE, values_only=True):
        n_values = len(row) - row.count(None)
        size = max(size, min(n_values, 1))
        n_wide = n_wide + (n_values > 1)
        if n_wide > 1:
            return 2
    return size


def _as_shown(cell: Any) -> Cell:
    """Return a number as it is, unless its format shows it to be a name, and anything else as Excel spells it."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        is_padded = len(cell.number_format) > 1 and not cell.number_format.strip("0") and not value % 1
        return str(int(value)).zfill(len(cell.number_format)) if is_padded else value
    if isinstance(value, datetime.datetime):
        if form := _DATE_FORMATS.get(re.sub(r"\[.*?\]|\\|;@", "", cell.number_format).lower()):
            return form.format(day=value.day, month=_MONTHS[value.month - 1], year=value.year % 100)
        return str(value).removesuffix(" 00:00:00")
    return composed(re.sub(r"[\r\n]+", " ", str(value)))
