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
pytestmark = pytest.mark.filterwarnings("ignore:.*leaves no axis longer than 1")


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


@pytest.mark.parametrize("field", [None, "h"])
@pytest.mark.parametrize(
    ("shape", "rank", "axes", "result"),
    [
        ((4, 50, 8, 1), 2, "sna", (50, 8, 4)),
        ((8, 4, 64, 1), 2, "asn", (64, 8, 4)),
        ((8, 4, 5, 1, 1), 3, "asn", (5, 8, 4)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_axes_longer_than_one_are_enough(shape, rank, axes, result, field, loader):
    whole = numbers(*shape)
    found = loader(H=cells(whole, rank, field=field))(axes)
    assert found.shape == result
    assert_same(found, merged(whole.squeeze(), axes))


def test_cells_of_scalars_are_not_passed_over_for_positions(loader):
    whole = numbers(3, 2, 4, 1, 1)
    with pytest.raises(ValueError, match="several candidates"):
        loader(H=cells(whole, 3), places=numbers(4, 3))("asn")


def test_colons_take_rows_and_columns(loader):
    whole = numbers(4, 3, 5, 1)
    load = loader(H=cells(whole, 2), row=cells(whole[0]))
    assert_same(load("sas", "H{:,3}"), merged(whole[:, 2], "sas"))
    assert_same(load("nas", "H(2, :)"), whole[1])
    assert_same(load("sas", "row{:,3}"), whole[0, 2:])
    assert_same(load("snas", "H{:,:}"), merged(whole, "snas"))
    assert_same(load("nas", "H{:}"), whole.swapaxes(0, 1).reshape(12, 5, 1))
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
    load = loader(H=cells(whole, inner=cells))
    assert_same(load("nsas", "H{:}{:}"), merged(whole, "nsas"))
    if shape[1] > 1 < shape[0] or shape[:2] == (1, 1):
        assert_same(load("nsas"), merged(whole, "nsas"))


@pytest.mark.parametrize("axes", ["nas", "sas", "nsa"])
def test_a_list_of_one_channel_matrix_still_takes_a_name(axes, loader):
    whole = numbers(1, 5, 4)
    assert_same(loader(H=cells(whole))(axes), merged(whole, axes))


def test_a_first_cell_array_of_one_element_does_not_cut_the_others_short(loader):
    one, three = (cells(numbers(count, 5, 4)) for count in (1, 3))
    with pytest.raises(ValueError, match=r"H\(65\) has 3 elements"):
        loader(H=[one] * 64 + [three])("nsas", "H{:}{:}")


def test_several_base_stations_with_one_subcarrier(loader):
    whole = numbers(2, 3, 4, 5, 1)
    assert_same(loader(H=cells(whole, inner=cells))("nssan"), merged(whole, "nssan"))


def test_cells_within_cells_need_one_shape_for_their_axes_to_be_named(loader):
    whole = numbers(2, 3, 5, 4)
    load = loader(H=[cells(whole, 2), cells(whole, 2).T])
    assert load("nnas", "H{:}{:}").shape == (12, 5, 4)
    for axes, key in (("nsnas", "H"), ("nnas", "H"), ("nsas", "H{:}{:,2}")):
        with pytest.raises(ValueError, match=r"H\(2\) has the shape \(3, 2\)"):
            load(axes, key)


@pytest.mark.parametrize(
    ("wrapped", "key"),
    [
        (lambda x: x, "H{:}"),
        (lambda x: [x], "H{1}{:}"),
        (lambda x: {"a": [{"b": x}]}, "H(1).a{1}.b{:}"),
    ],
)
def test_a_dropped_last_axis_is_still_named(wrapped, key, loader):
    matrix = numbers(5, 4)
    assert_same(loader(H=wrapped(matrix))("asn"), matrix[None])
    whole = numbers(3, 5, 4, 1)
    assert_same(loader(H=wrapped(cells(whole)))("nasn", key), whole[..., 0])


@pytest.mark.parametrize(
    ("content", "axes", "shapes"),
    [
        (cells(numbers(1, 5, 4)), "san", {"H{1}": (5, 4, 1), "H{:}": (1, 5, 4)}),
        (cells(numbers(3, 5, 4)), "nsan", {"H{:}": (3, 5, 4, 1), "H{:,:}": (1, 3, 5, 4)}),
        (cells(numbers(3, 5, 4)), "snas", {"H{:}": (3, 5, 4, 1), "H{:,:}": (1, 3, 5, 4)}),
        (cells(numbers(3, 5, 4)), "nasn", {"H{:}": (3, 5, 4, 1), "H{:,:}": (1, 3, 5, 4)}),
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


def test_one_name_for_a_matrix_of_cells_contests_the_rule(loader):
    whole = numbers(4, 3, 5, 1)
    with pytest.raises(ValueError, match=r'"H{:}" .* \(12, 5, 1\); "H{:,:}" .* = \(4, 3, 5\)'):
        loader(H=cells(whole, 2))("nas")
    whole = numbers(4, 3, 5, 2)
    assert_same(loader(H=cells(whole, 2))("nas"), whole.swapaxes(0, 1).reshape(12, 5, 2))


def test_an_offered_key_keeps_the_indices_and_both_parts(loader):
    whole = numbers(3, 5, 4)
    load = loader(run={"H_r": cells(whole), "H_i": cells(-whole)})
    with pytest.raises(ValueError, match=r'"run\(1\).H_r{:},run\(1\).H_i{:}" reads it'):
        load("nsan", "run(1).H_r,run(1).H_i")
    assert_same(load("nsan", "run(1).H_r{:},run(1).H_i{:}"), merged(whole - 1j * whole, "nsa"))


@pytest.mark.parametrize(
    ("content", "axes", "name", "result"),
    [
        (numbers(4, 9), "san", "sample", (1, 9, 4)),
        (numbers(4, 9), "sann", "sample", (1, 9, 4)),
        (numbers(4, 9), "nas", "stream", (4, 9, 1)),
        (numbers(4, 9), "nsa", "antenna", (4, 1, 9)),
        (cells(numbers(3, 2, 5)), "ssan", "sample", (1, 5, 6)),
        (cells(numbers(8, 1, 6, 1), 2), "asn", "sample", (1, 8, 6)),
        (cells(numbers(4, 1, 8, 1), 2), "sna", "antenna", (8, 1, 4)),
    ],
)
def test_a_name_on_an_axis_that_the_file_lacks_warns(content, axes, name, result, loader):
    message = f"longer than 1 for {name}\\. .* = {re.escape(str(result))}.* reshape\\(H"
    with pytest.warns(UserWarning, match=message) as caught:
        assert loader(H=content)(axes).shape == result
    assert [x.filename for x in caught] == [__file__]


@pytest.mark.parametrize(
    ("content", "axes"),
    [
        (numbers(4, 9), "sa"),
        (numbers(4, 9, 3), "sann"),
        (numbers(1, 9, 3), "nas"),
        (cells(numbers(3, 1, 5, 6)), "ssann"),
        (cells(numbers(4, 1, 8, 1), 2), "snas"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_name_that_has_a_stored_axis_does_not_warn(content, axes, loader):
    assert loader(H=content)(axes).shape[1] > 1
