"""Writing the results into the manual."""

from __future__ import annotations

import re
import shutil
from pathlib import Path


def fill(docs: Path, part: str, text: str) -> None:
    """Put `text` between `<!-- bench: part -->` and `<!-- end -->`, in any page or the README."""
    marked = re.compile(rf"(<!-- bench: {part} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [*docs.glob("*.md"), *docs.parent.glob("README.md")]:
        old = page.read_text("utf-8")
        new = marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", old)
        if new != old:
            page.write_text(new, "utf-8")


def copy_plots(out: Path, docs: Path) -> None:
    """Replace the manual's plots."""
    for plot in out.glob("*.png"):
        shutil.copy(plot, docs / "images")
