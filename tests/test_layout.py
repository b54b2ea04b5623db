"""The rules of the layout, among them those that let one source serve both of Sionna's lines."""

import ast
import functools
import graphlib
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "sionna_odemmse"


@functools.cache
def parsed(file):
    return list(ast.walk(ast.parse(file.read_text("utf-8"))))


def nodes(*folders):
    for file in sorted(SOURCE.rglob("*.py")):
        place = file.relative_to(SOURCE)
        if not folders or place.parts[0] in folders:
            yield from ((place, node) for node in parsed(file))


def imported(node):
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{x.name}" for x in node.names]
    return [x.name for x in node.names] if isinstance(node, ast.Import) else []


def test_only_the_backend_names_a_framework():
    framework = re.compile(r"(^|\.)(tensorflow|torch|tf)($|\.)|^keras\.(ops|backend)")
    found = {
        place
        for place, node in nodes()
        for name in ([ast.unparse(node)] if isinstance(node, ast.Attribute) else imported(node))
        if framework.search(name)
    }
    assert {place.parts[0] for place in found} == {"backend"}


def test_both_backends_define_what_the_package_uses():
    used = {
        node.attr
        for place, node in nodes()
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "ops"
    }
    for other in ("tf", "torch"):
        defined = {
            node.id if isinstance(node, ast.Name) else node.name
            for place, node in nodes("backend")
            if other not in place.parts
            and isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Name)
            and isinstance(getattr(node, "ctx", ast.Store()), ast.Store)
        }
        assert len(used) > 50
        assert used <= defined


def test_the_mathematics_changes_no_tensor_in_place():
    changes = [
        f"{place}:{node.lineno}"
        for place, node in nodes("core", "solvers", "soft", "circuit", "layers")
        if isinstance(node, ast.AugAssign) and ast.unparse(node.target) != "kwargs"
    ]
    assert not changes


def test_no_module_reads_anothers_private_name():
    """A class may use its own and its bases'. The manual lists what the three files read."""
    own = {(place, node.attr) for place, node in nodes() if is_own_attribute(node)}
    tuples = {"_replace", "_asdict", "_fields"}
    found = {
        f"{place.as_posix()} {name}"
        for place, node in nodes()
        for name in private_names(node)
        if name not in tuples and (place, name) not in own
    }
    readers = {"links/compatibility.py", "backend/torch/replay.py", "decoders/transport_block.py"}
    assert {x.split()[0] for x in found} == readers, found


def is_own_attribute(node):
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls", "super()")


def private_names(node):
    names = [node.attr] if isinstance(node, ast.Attribute) else []
    if isinstance(node, ast.ImportFrom):
        names = [x.name for x in node.names]
    elif isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr":
        names = [str(getattr(node.args[1], "value", ""))]
    return [x for x in names if x.startswith("_") and not x.endswith("__")]


def test_the_imports_of_pytorchs_backend_form_no_circle():
    """That includes what a file imports only when it is needed."""
    files = {x.stem: parsed(x) for x in SOURCE.glob("backend/torch/*.py")}
    needs = {
        name: {x.module for x in own if isinstance(x, ast.ImportFrom) and x.level == 1}
        | {str(x.value)[1:] for x in own if isinstance(x, ast.Constant)} & files.keys()
        for name, own in files.items()
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("control") < order.index("replay") < order.index("operators")


def test_the_tests_are_laid_out_like_the_package():
    folders = {x.parent.name for x in ROOT.glob("tests/*/test_*.py")}
    assert folders <= {x.parent.name for x in SOURCE.glob("*/__init__.py")}
    assert {x.name for x in SOURCE.glob("*.py")} == {"__init__.py", "__main__.py"}


def test_the_two_distributions_differ_only_in_their_framework():
    first, second = (
        tomllib.loads((ROOT / x / "pyproject.toml").read_text("utf-8"))["project"]
        for x in (".", "sionna2")
    )
    line = ("sionna", "tensorflow")
    assert second["dependencies"] == [x for x in first["dependencies"] if not x.startswith(line)]
    for key in ("requires-python", "scripts", "keywords"):
        assert first[key] == second[key]
    for extra, names in second["optional-dependencies"].items():
        assert [x.replace("-torch", "") for x in names] == first["optional-dependencies"][extra]
