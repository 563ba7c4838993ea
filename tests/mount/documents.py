"""The commands that a page of the docs shows, for tests to run."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def commands(page: str, label: str = "sh") -> str:
    """The fenced blocks that open with exactly this label, joined."""
    blocks = re.findall(rf"(?ms)^```{label}\n(.*?)^```$", (DOCS / page).read_text())
    if not blocks:
        raise LookupError(f"{page} has no block labelled '{label}'")
    return "".join(blocks)
