"""The cases that run by default. The others are marked as a `variant`, and as `slow`.

Of a product of parameters, the default tests take each value once. Marks beside a costly test
narrow that further; `pyproject.toml` lists them.
"""

import collections

import hypothesis
import pytest

from sionna_odemmse.backend import environment

TORCH = environment.NAME == "torch"


class Without:
    """All values but these."""

    def __init__(self, *values):
        self.values = values

    def __contains__(self, value):
        return value not in self.values


def check_marks(cases):
    """Refuse a mark of one test that names a parameter or a value which none of its cases has."""
    marks = (x for name in ("enough", "both_precisions") for x in cases[0].iter_markers(name))
    for name, values in (pair for mark in marks for pair in mark.kwargs.items()):
        present = [_parameters(x)[name] for x in cases if name in _parameters(x)]
        for value in values.values if isinstance(values, Without) else values:
            if value not in present:
                raise ValueError(f"{cases[0].originalname} has no case with {name}={value!r}.")


def _fits(item, mark):
    return all(_parameters(item)[name] in values for name, values in mark.kwargs.items())


def traces_one_precision(item):
    """Whether a test's graphs leave out the branch for nearly singular channels.

    It would double the time to compile, so the layers' slow tests do, unless they are marked.
    """
    one = item.path.parent.name == "layers" or item.get_closest_marker("one_precision")
    both = any(_fits(item, mark) for mark in item.iter_markers("both_precisions"))
    return bool(not TORCH and one and not both and item.get_closest_marker("slow"))


def _parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def _axes(item):
    """The names and the values of each `parametrize` of a test."""
    for names, values, *_ in (mark.args for mark in item.iter_markers("parametrize")):
        yield tuple(names.split(",") if isinstance(names, str) else names), values


def _place(item):
    """The row that a case takes of each `parametrize`, and of each fixture with parameters."""
    given, axes = _parameters(item), [names for names, _ in _axes(item)]
    axes += [(name,) for name in given if not any(name in names for names in axes)]
    return {(names, *(id(given[x.strip()]) for x in names)) for names in axes}


def _is_enough(item):
    narrowed = all(_fits(item, mark) for mark in item.iter_markers("enough"))
    return narrowed and not item.get_closest_marker("stood_in_by")


def covering(places):
    """A few of the keys of `places`, whose sets together hold all that any of them does."""
    chosen, missing = [], set().union(*places.values())
    while missing or (places and not chosen):
        chosen.append(max(places, key=lambda key: len(places[key] & missing)))
        missing -= places[chosen[-1]]
    return chosen


def _repeats_another_mode(item):
    """PyTorch runs the graph variant eagerly."""
    mode, modes = _parameters(item).get("mode"), dict(_axes(item)).get(("mode",), ())
    return TORCH and (mode == "xla" or (mode == "eager" and "graph" in modes))


def _takes_seconds(item):
    """XLA's compiler does, and so do properties of eager steps."""
    mode = _parameters(item).get("mode")
    return mode == "xla" or (mode == "steps" and hypothesis.is_hypothesis_test(item.function))


def select(items):
    """Marks the cases that do not run by default, and drops those that mean nothing on the line."""
    items[:] = [item for item in items if not _repeats_another_mode(item)]
    tests = collections.defaultdict(list)
    for item in items:
        if _takes_seconds(item):
            item.add_marker(pytest.mark.slow)
        elif not item.get_closest_marker("slow"):
            tests[item.nodeid.split("[")[0]].append(item)
    for cases in tests.values():
        chosen = covering({x: _place(x) for x in cases if _is_enough(x)})
        for item in set(cases) - set(chosen):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.variant)


def suits_either_line(item):
    """Whether a case is a variant that no line skips, and that has no mode of TensorFlow's."""
    if not item.get_closest_marker("variant") or item.get_closest_marker("skipif"):
        return False
    return _parameters(item).get("mode") not in ("graph", "xla")
