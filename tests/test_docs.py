"""The code in the README and the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

import torch_guarded_agd

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?)")


def is_near(printed, shown):
    """Counts, and remainders such as a last gradient, vary with the processor. Results do not."""
    a, b = (float(text.replace(",", "")) for text in (printed, shown))
    if "e-" in shown:
        return b / 30 <= a <= 30 * b
    return abs(a - b) <= (0.01 if "." in shown else 0.5) * b


def agrees(printed, shown):
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(map(is_near, ours[1::2], theirs[1::2]))


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("size 494.3, loss 5e-09, 1,100 calls", True),
        ("size 510.3, loss 2e-09, 1,000 calls", False),
        ("size 494.31, loss 2e-05, 1,000 calls", False),
        ("size 494.31, loss 2e-09, 10,000 calls", False),
        ("size 494.31, loss 2e-09", False),
    ],
)
def test_figures_are_compared_loosely(printed, expected):
    assert agrees(printed, "size 494.31,  loss 2e-09, 1,000 calls") is expected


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
        assert agrees(printed := capsys.readouterr().out, shown), printed


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: torch_guarded_agd\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    assert set(torch_guarded_agd.__all__) <= set(listed)


def test_links_and_source_paths_exist():
    for page in PAGES:
        text = page.read_text("utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
        for path in re.findall(r"`((?:\w+/)+\w+\.py)`", text):
            assert (ROOT / path).exists() or (ROOT / "torch_guarded_agd" / path).exists(), path
