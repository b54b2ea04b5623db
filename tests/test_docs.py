"""The manual's examples run as printed, its links lead somewhere, and its reference is whole."""

import json
import re
from pathlib import Path

import pytest

import sionna_odemmse

from .line import TORCH

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITHOUT_EXAMPLES = ("benchmarks", "development", "reference", "upgrading")


def pages(*without):
    chosen = [page for page in PAGES if page.stem not in without]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.stem)


@pages(*WITHOUT_EXAMPLES, *["sionna2"] * (not TORCH))
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fence = "python" if TORCH else "(?:python|py)"  # `py` marks an example for TensorFlow alone
    examples, names = re.findall(rf"```{fence}\n(.*?)```", page.read_text("utf-8"), re.S), {}
    assert examples
    for example in examples:
        exec(compile(example, page.name, "exec"), names)


def test_the_tutorial_for_both_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook, names = json.loads((ROOT / "tutorials/7_your_own_detector.ipynb").read_bytes()), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(x for x in cell["source"] if not x.startswith("%")), names)
    assert names["after"] < 0.5 * names["before"]


@pages()
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    names = re.findall(r"^\.\. auto(?:class|function|module):: (?:\w+\.)?(\w+)$", text, re.M)
    assert sorted(names) == sorted(sionna_odemmse.__all__)
