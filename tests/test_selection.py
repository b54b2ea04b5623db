"""The choice of the default cases."""

import ast
import itertools
from fnmatch import fnmatch
from pathlib import Path

from .selection import ENOUGH, STAND_INS, covering

TESTS = Path(__file__).parent


def test_a_product_shrinks_to_its_longest_axis_and_keeps_every_value():
    chosen = covering({x: set(x) for x in itertools.product("abcd", "xy", range(3))})
    assert len(chosen) == 4
    assert set().union(*chosen) == {*"abcdxy", *range(3)}
    assert covering({"without parameters": set()}) == ["without parameters"]


def test_every_row_of_the_tables_names_a_test_and_its_parameters():
    arguments = {
        f"{file.relative_to(TESTS).as_posix()}::{node.name}": {x.arg for x in node.args.args}
        for file in TESTS.rglob("test_*.py")
        for node in ast.parse(file.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef)
    }
    for pattern, values in ENOUGH.items():
        assert any(fnmatch(x, pattern) and set(values) <= arguments[x] for x in arguments), pattern
    assert {*STAND_INS, *STAND_INS.values()} <= {x.split("::")[1] for x in arguments}
