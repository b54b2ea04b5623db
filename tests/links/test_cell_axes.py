"""Which names in `axes` belong to a cell array, and which to its elements."""

import math
import re

import numpy as np
import pytest

from sionna_odemmse import load_channels

from .test_files import saved
from .test_matlab_files import v5, v73
from .test_octave_files import octave

NAMES = {"n": "sample", "a": "antenna", "s": "stream", "p": "part"}


def numbers(*shape):
    return np.arange(1.0, math.prod(shape) + 1).reshape(shape)


def stored(array):
    """Without the last axes of size 1."""
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def cells(array, rank=1, inner=stored, field=None):
    """The first axes become those of a cell array, or with a `field`, of a struct array."""
    grid = np.empty(array.shape[:rank], [(field, object)] if field else object)
    for at in np.ndindex(grid.shape):
        (grid[field] if field else grid)[at] = inner(array[at])
    return np.atleast_2d(grid)


def merged(array, axes):
    order = [k for name in "nas" for k, own in enumerate(axes) if own == name]
    sizes = [math.prod(array.shape[k] for k in order if axes[k] == name) for name in "nas"]
    return array.transpose(order).reshape(sizes)


def assert_same(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found, expected)


@pytest.fixture(params=[v5, v73, octave])
def loader(request, tmp_path):
    def of(**content):
        path = saved(request.param(content), tmp_path)
        return lambda axes, key=None: load_channels(path, key, [NAMES[x] for x in axes])

    return of


@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize("sizes", [(2, 5, 6, 4), (1, 5, 6, 4), (2, 5, 6, 1), (1, 5, 1, 1)])
def test_the_manuals_lines_with_axes_of_size_one(users, sizes, loader):
    whole = numbers(users, *sizes)
    station = {"user": cells(whole[..., 0], inner=lambda x: {"channel": stored(x)})}
    load = loader(row=cells(whole), column=cells(whole).T, data=[station])
    for key in ("row", "column", "row{:}"):
        assert_same(load("ssann", key), merged(whole, "ssann"))
    for key in ("data{1}.user.channel", "data"):
        assert_same(load("ssan", key), merged(whole[..., 0], "ssan"))


@pytest.mark.parametrize("field", [None, "h"])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((4, 3, 5, 1), "snas"),
        ((4, 3, 5, 2), "snas"),
        ((1, 3, 5, 1), "snas"),
        ((4, 1, 5, 1), "snas"),
        ((4, 3, 5, 2), "nnas"),
        ((4, 3, 5, 2), "snan"),
        ((2, 3, 2, 5, 4), "nsnas"),
    ],
)
def test_a_cell_arrays_own_axes_may_be_named(shape, axes, field, loader):
    whole = numbers(*shape)
    assert_same(loader(H=cells(whole, len(shape) - 2, field=field))(axes), merged(whole, axes))


def test_colons_take_rows_and_columns(loader):
    whole = numbers(4, 3, 5, 1)
    load = loader(H=cells(whole, 2), row=cells(whole[0]))
    assert_same(load("sas", "H{:,3}"), merged(whole[:, 2], "sas"))
    assert_same(load("nas", "H(2, :)"), whole[1])
    assert_same(load("sas", "row{:,3}"), whole[0, 2:])
    for key in ("H{:,:}", "H{:}"):
        assert_same(load("snas", key), merged(whole, "snas"))
    assert_same(load("nas", "H"), whole.swapaxes(0, 1).reshape(12, 5, 1))
    with pytest.raises(ValueError, match=r"element :,4 of H, which has the shape \(4, 3\)"):
        load("nas", "H{:,4}")
    with pytest.raises(ValueError, match="index, of numbers and colons"):
        load("nas", "H{1:2,end}")


def test_parts_may_be_an_axis_of_the_cells_or_two_cell_arrays(loader):
    whole = numbers(3, 2, 5, 4)
    load = loader(H=cells(whole, 2), H_r=cells(whole, 2), H_i=cells(-whole, 2))
    assert_same(load("npas", "H"), whole[:, 0] + 1j * whole[:, 1])
    assert_same(load("snas"), merged(whole - 1j * whole, "snas"))


@pytest.mark.parametrize("shape", [(1, 3, 5, 4), (2, 1, 5, 4), (1, 1, 5, 4), (2, 3, 5, 1)])
def test_cells_within_cells(shape, loader):
    whole = numbers(*shape)
    assert_same(loader(H=cells(whole, inner=cells))("nsas"), merged(whole, "nsas"))


def test_several_base_stations_with_one_subcarrier(loader):
    whole = numbers(2, 3, 4, 5, 1)
    assert_same(loader(H=cells(whole, inner=cells))("nssan"), merged(whole, "nssan"))


def test_cells_within_cells_need_one_shape_for_their_axes_to_be_named(loader):
    whole = numbers(2, 3, 5, 4)
    load = loader(H=[cells(whole, 2), cells(whole, 2).T])
    assert load("nnas").shape == (12, 5, 4)
    for axes, key in (("nsnas", "H"), ("nsas", "H{:}{:,2}")):
        with pytest.raises(ValueError, match=r"H\(2\) has the shape \(3, 2\)"):
            load(axes, key)


@pytest.mark.parametrize("wrapped", [lambda x: x, lambda x: [x], lambda x: {"a": [{"b": x}]}])
def test_a_dropped_last_axis_is_still_named(wrapped, loader):
    matrix = numbers(5, 4)
    assert_same(loader(H=wrapped(matrix))("asn"), matrix[None])
    whole = numbers(3, 5, 4, 1)
    assert_same(loader(H=wrapped(cells(whole)))("nasn"), whole[..., 0])


@pytest.mark.parametrize(
    ("content", "axes", "shapes"),
    [
        (cells(numbers(1, 5, 4)), "san", {"H{1}": (5, 4, 1), "H{:}": (1, 5, 4)}),
        (cells(numbers(3, 5, 4)), "nsan", {"H{:}": (3, 5, 4, 1), "H{:,:}": (1, 3, 5, 4)}),
        (cells(numbers(3, 5, 4)), "snas", {"H{:}": (3, 5, 4, 1), "H{:,:}": (1, 3, 5, 4)}),
        ({"h": numbers(5, 4)}, "nas", {"H(1).h": (5, 4, 1), "H(:).h": (1, 5, 4)}),
    ],
)
def test_two_readings_are_shown_with_the_keys_that_choose_them(content, axes, shapes, loader):
    load = loader(H=content)
    with pytest.raises(ValueError, match=r"`axes` fits H.* in 2 ways") as refusal:
        load(axes)
    offered = re.findall(r'"(.*?)" reads it as (\(.*?\))', str(refusal.value))
    assert offered == [(key, str(shape)) for key, shape in shapes.items()]
    for key, shape in shapes.items():
        assert_same(load(axes, key), merged(numbers(*shape), axes))
