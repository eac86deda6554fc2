"""Users' text stays text when a table is opened in a spreadsheet."""

from __future__ import annotations

import re
from typing import Any

#: A strand, or those of a gene's exons as featureCounts lists them. No formula can be made of these.
_STRANDS = re.compile(r"[+-](?:[;,/][+.-])*")


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str) or _STRANDS.fullmatch(value.strip()):
        return value
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
