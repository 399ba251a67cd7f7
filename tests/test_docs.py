"""The code in the README and the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def without_figures(text):
    """The last digits and the counts vary with the processor."""
    return re.sub(r"\s+", " ", re.sub(r"\d[\d.e+-]*", "#", text)).strip()


@pytest.mark.xdist_group("frameworks")  # Some pages import BoTorch or DeepXDE, which is slow.
@pytest.mark.usefixtures("with_deepxde")
@pytest.mark.filterwarnings(r"ignore:::(deepxde|skopt).*")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_code_runs_and_prints_what_is_shown(page, capsys):
    names = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(code, names)
        assert without_figures(capsys.readouterr().out) == without_figures(shown)


def test_links_and_source_paths_exist():
    for page in PAGES:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for path in re.findall(r"`((?:\w+/)+\w+\.py)`", text):
            assert (ROOT / path).exists() or (ROOT / "torch_guarded_agd" / path).exists(), path
