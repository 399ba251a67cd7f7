"""What MkDocs needs beyond its settings: two pages from the root, and links in docstrings."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

_ROOT = Path(__file__).parents[1]
_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Any, config: Any) -> Any:
    for source, page in _PAGES.items():
        text = (_ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for source, page in _PAGES.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({page}", markdown)
    return markdown


class ForTheSite(griffe.Extension):
    """Docstrings are written for `help()`. Here examples become code, and pages become links."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            # Several names may share an entry. A plain space would begin the entry's type.
            text = re.sub(r"(?m)^ +\w+(, \w+)+:", lambda m: m[0].replace(", ", ",\xa0"), text)
            obj.docstring.value = re.sub(r"docs/([\w-]+)\.md", r"[\1.md](\1.md)", text)
