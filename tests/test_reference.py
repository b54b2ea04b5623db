"""Every public object documents its arguments and results, and has an example that runs."""

import doctest
import inspect
import re
import typing

import pytest

import sionna_odemmse
from sionna_odemmse import MIMOLink, Schedule, SweepResult, baselines, sweep, theory
from sionna_odemmse.backend import registry
from sionna_odemmse.sweeps.setup.settings import OPTIONS

LAYERS = ["Detector", "SolverDetector", *(kind for _, kind in registry.LAYERS.values())]
PUBLIC = {
    **{
        x: getattr(sionna_odemmse, x)
        for x in sionna_odemmse.__all__
        if x not in ("theory", "baselines")
    },
    **{x: getattr(baselines, x) for x in baselines.__all__},
    **{f"theory.{x}": getattr(theory, x) for x in theory.__all__},
}
MEMBERS = {
    **dict.fromkeys(LAYERS, ("estimate", "trajectory", "convergence", "cost")),
    "Detector": ("detect", "own_cost", "trajectory"),
    "SolverDetector": ("solve",),
    "Cost": ("mean",),
    **{x.__name__: [y for y in vars(x) if y[0] != "_"] for x in (Schedule, SweepResult)},
}
EVERYTHING = PUBLIC | {
    f"{owner}.{x}": getattr(PUBLIC[owner], x) for owner, names in MEMBERS.items() for x in names
}


def docstring(item):
    """A class must have its own, while a method may inherit one."""
    return inspect.cleandoc(item.__doc__ or "") if inspect.isclass(item) else inspect.getdoc(item)


def sections(item):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(item), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def described(section):
    """The names of a section's entries that have a description."""
    heads = re.findall(r"^(\S.*)\n +\S", section, re.M)
    return {name.strip(" *\\") for head in heads for name in head.split(":")[0].split(",")}


def arguments(function):
    """Keras's `*args` and `**kwargs` have no name of their own."""
    return set(inspect.signature(function).parameters) - {"self", "args", "kwargs"}


def examples(name):
    return doctest.DocTestParser().get_doctest(docstring(EVERYTHING[name]), {}, name, None, 0)


@pytest.mark.parametrize("name", [name for name, x in EVERYTHING.items() if callable(x)])
def test_arguments_and_results_are_documented(name):
    item = EVERYTHING[name]
    found = sections(item)
    own = arguments(item.__init__ if inspect.isclass(item) else item)
    assert own <= described(found.get("Parameters", ""))
    if name in LAYERS or item is MIMOLink:
        assert arguments(item.call) - {"training"} <= described(found["Input"])
        assert found["Output"].strip()
    elif not inspect.isclass(item) and inspect.signature(item).return_annotation is not None:
        assert found["Returns"].strip()


@pytest.mark.parametrize("name", EVERYTHING)
def test_there_is_an_example(name):
    """The example of a class serves the members that it uses or defines."""
    owner, _, member = name.partition(".")
    assert docstring(EVERYTHING[name])
    if not examples(name).examples:
        assert member and owner in MEMBERS
        source = "".join(x.source for x in examples(owner).examples)
        assert re.search(rf"(\.|def ){member}\b", source)


# The layers share methods, whose examples need to run only once.
DISTINCT = {docstring(x): name for name, x in EVERYTHING.items() if examples(name).examples}
SLOW = {"theory.optimize_schedule": pytest.mark.slow}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=SLOW.get(x, ())) for x in DISTINCT.values()]
)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(examples(name), out=report.append)
    assert not result.failed, "".join(report)


def test_the_signature_of_sweep_has_the_declared_options():
    found = inspect.signature(sweep).parameters.values()
    declared = {x.name: x.default for x in OPTIONS} | {"over": None}  # which makes several studies
    assert {x.name: x.default for x in found} == declared
    assert set(typing.get_type_hints(sweep)) == {"return", *declared}
