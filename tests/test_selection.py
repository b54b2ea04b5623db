"""The choice of the default cases."""

import itertools
import re
import subprocess
import sys
from pathlib import Path

import pytest

from .selection import covering

TESTS = Path(__file__).parent


def test_a_product_shrinks_to_its_longest_axis_and_keeps_every_value():
    chosen = covering({x: set(x) for x in itertools.product("abcd", "xy", range(3))})
    assert len(chosen) == 4
    assert set().union(*chosen) == {*"abcdxy", *range(3)}
    assert covering({"without parameters": set()}) == ["without parameters"]


def test_every_stand_in_is_a_test():
    text = "".join(file.read_text("utf-8") for file in TESTS.rglob("test_*.py"))
    named = re.findall(r'stood_in_by\(\s*"(\w+)"', text)
    assert len(named) > 10
    assert set(named) <= set(re.findall(r"^def (\w+)", text, re.M))


@pytest.mark.parametrize(
    ("mark", "printed"),
    [
        ('name=["b"]', "1/2 tests collected"),
        ('name=["b", "c"]', "test_it has no case with name='c'"),
        ('nmae=["b"]', "test_it has no case with nmae='b'"),
    ],
)
def test_a_misspelt_mark_is_refused(mark, printed, tmp_path):
    (tmp_path / "test_marked.py").write_text(
        f"import pytest\n@pytest.mark.enough({mark})\n"
        "@pytest.mark.parametrize('name', 'ab')\ndef test_it(name): pass"
    )
    options = ["-p", "tests.conftest", "-c", TESTS.parent / "pyproject.toml", "--collect-only"]
    command = [sys.executable, "-m", "pytest", *options, tmp_path]
    assert printed in subprocess.run(command, capture_output=True, text=True).stdout
