"""Any layout of cell arrays and struct arrays, named as its user sees it, is right or refused."""

import math
import re
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sionna_odemmse import load_channels

from .test_cell_axes import NAMES, assert_same, merged, numbers, stored
from .test_files import saved
from .test_matlab_files import v5, v73

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves no axis longer than 1")
OFFER = re.compile(r'"(\S*)" reads it as \(.*?\), and gives \(.*?\) = (\(.*?\))')


class Layout(NamedTuple):
    content: object
    axes: str
    expected: np.ndarray
    certain: bool  # whether the manual promises that it loads


def nested(array, levels):
    """The first axes go to each level in turn, and MATLAB drops last axes of size 1 everywhere."""
    if not levels:
        return stored(array)
    (kind, shape), *inner = levels
    grid = np.empty(shape, [("h", object)] if kind == "struct array" else object)
    for at in np.ndindex(shape):
        value = nested(array[at], inner)
        target = grid["h"] if kind == "struct array" else grid
        target[at] = {"h": value} if kind == "cells of structs" else value
    return stored(grid)


def shapes(most):
    return st.lists(st.sampled_from([2, 3, 1]), min_size=2, max_size=most).map(tuple)


@st.composite
def layouts(draw):
    """A layout with more than one antenna, whose axes are all named, or those longer than 1."""
    kinds = st.sampled_from(["cells", "struct array", "cells of structs"])
    levels = draw(st.lists(st.tuples(kinds, shapes(3)), max_size=2))
    outer = [size for _, shape in levels for size in shape]
    assume(math.prod(outer) <= 36)
    whole = numbers(*outer, *draw(shapes(4)))
    seen = whole.squeeze() if draw(st.booleans()) else whole
    long = [k for k, size in enumerate(seen.shape) if size > 1]
    assume(long and seen.ndim > 1)
    names = draw(st.lists(st.sampled_from("nas"), min_size=seen.ndim, max_size=seen.ndim))
    antenna = draw(st.sampled_from(long))
    stream = draw(st.sampled_from([k for k in range(seen.ndim) if k != antenna]))
    names[antenna], names[stream] = "a", "s"
    axes = "".join(names)
    # The manual reserves this ending for a list of users, which takes only the first of its names.
    assume(not (levels and 1 in seen.shape and axes.endswith(("ssan", "ssann"))))
    matrices = any(math.prod(shape) not in shape for _, shape in levels)
    certain = not levels or (1 not in seen.shape and not matrices)
    return Layout(nested(whole, levels), axes, merged(seen, axes), certain)


def loads(layout, writer, folder):
    """Whether a layout loads at once. If it does not, an offered key must load it."""
    path, axes = saved(writer({"H": layout.content}), folder), [NAMES[x] for x in layout.axes]
    try:
        assert_same(load_channels(path, axes=axes), layout.expected)
    except ValueError as refusal:
        offers = OFFER.findall(str(refusal))
    else:
        return True
    arrays = [load_channels(path, key, axes) for key, _ in offers]
    assert [str(x.shape) for x in arrays] == [shape for _, shape in offers]
    assert len({(x.shape, x.tobytes()) for x in arrays}) == len(arrays) > 1
    assert any(np.array_equal(x, layout.expected) for x in arrays)
    assert not layout.certain
    return False


@pytest.mark.parametrize("writer", [v5, v73])
@given(layout=layouts())
def test_any_layout_loads_rightly_or_is_refused_with_its_key(writer, layout, tmp_path_factory):
    loads(layout, writer, tmp_path_factory.getbasetemp())


def test_most_layouts_load_without_a_key(tmp_path):
    outcomes = []

    @settings(max_examples=100)
    @given(layouts())
    def tried(layout):
        outcomes.append(loads(layout, v5, tmp_path))

    tried()
    assert 0.5 < np.mean(outcomes) < 1
