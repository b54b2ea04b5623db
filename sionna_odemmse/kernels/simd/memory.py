"""Matrices of lanes in a thread's workspace, and copies to and from the caller's arrays.

Nothing here checks a bound: `launching.plan` validates the arrays, and `stages.program` the
workspace.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from .lanes import BYTES, INDEX, Complex, Emitter, Kind, Real, Value, held_as, routine

Grid = Any  # a `GridType` inside a kernel
Arena = Any  # a grid of two integers: the workspace's address, and the bytes taken from it

_WORD, _ADDRESS = ir.IntType(64), ir.IntType(8).as_pointer()


class GridType(types.Type):
    """The Numba type of a matrix: an address and a row length.

    It is indexed as [row, column], or flat as [index].
    """

    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"Grid({entry})")


held_as(GridType, lambda _: ir.LiteralStructType([_ADDRESS, _WORD]))


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Value:
    """The pointer to the entry of a grid that an index names."""
    (kind, index_kind), (grid, index) = signature.args[:2], values[:2]
    if isinstance(index_kind, types.BaseTuple):
        row, column = cgutils.unpack_tuple(builder, index)
        index = builder.add(builder.mul(row, builder.extract_value(grid, 1)), column)
    pointer = context.get_value_type(kind.entry).as_pointer()
    return builder.gep(builder.bitcast(builder.extract_value(grid, 0), pointer), [index])


@type_callable(operator.getitem)
def _type_of_entry(context: Any) -> Any:
    return lambda grid, index: grid.entry if isinstance(grid, GridType) else None


@type_callable(operator.setitem)
def _type_of_store(context: Any) -> Any:
    return lambda grid, index, value: types.none if isinstance(grid, GridType) else None


@lower_builtin(operator.getitem, GridType, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Value:
    return builder.load(_entry(context, builder, signature, values))


@lower_builtin(operator.setitem, GridType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Value:
    kind, value = signature.args[0].entry, values[2]
    if isinstance(kind, Kind):
        emitter = Emitter(context, builder, kind)
        parts = emitter.parts(value, signature.args[2])
        value = emitter.whole(parts + [emitter.constant(0)] * (_parts(kind) - len(parts)))
    else:
        value = context.cast(builder, value, signature.args[2], kind)
    builder.store(value, _entry(context, builder, signature, values))
    return context.get_dummy_value()


def _parts(kind: Kind) -> int:
    return 2 if isinstance(kind, Complex) else 1


@intrinsic
def grid_at(typing: Any, address: Any, columns: Any, like: Any) -> Any:
    """The grid at an address, with entries of the type of `like`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        pointer = builder.inttoptr(values[0], _ADDRESS)
        return cgutils.make_anonymous_struct(builder, [pointer, values[1]])

    return GridType(types.unliteral(like))(types.int64, types.int64, like), lower


@intrinsic
def lanes_of(typing: Any, scalar: Any) -> Any:
    """A `Real` with the scalar, and its precision, in every lane."""
    kind = Real(scalar.bitwidth)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        return Emitter(context, builder, kind).splat(values[0])

    return kind(scalar), lower


@intrinsic
def scalar_of(typing: Any, like: Any) -> Any:
    """A plain 0 in the precision of these lanes."""
    return like.scalar(like), lambda context, *_: context.get_constant(like.scalar, 0)


@routine
def entry_at(address: int, index: int, like: Any) -> Any:
    """An entry of a plain array in the precision of `like`, in every lane."""
    return lanes_of(grid_at(address, 0, scalar_of(like))[index])


@intrinsic
def _bytes(typing: Any, like: Any) -> Any:
    """The size in bytes of a real or complex entry of lanes."""
    return types.int64(like), lambda *_: _WORD(BYTES * _parts(like))


@intrinsic
def width(typing: Any, grid: Any) -> Any:
    """The number of lanes in a grid's entries."""
    return types.int64(grid), lambda *_: _WORD(grid.entry.width)


@routine
def take(arena: Arena, rows: int, columns: int, like: Any) -> Grid:
    """A new grid from the workspace.

    Its rows have an odd length, which spreads them over the cache's sets.
    """
    grid = grid_at(arena[0] + arena[1], columns | 1, like)
    arena[1] += rows * (columns | 1) * _bytes(like)
    return grid


@routine
def take_scalars(arena: Arena, rows: int, columns: int, like: Any) -> Grid:
    """A new grid of plain integers or floats, which belong to no lane."""
    grid = grid_at(arena[0] + arena[1], columns, like)
    arena[1] += (8 * rows * columns + BYTES - 1) // BYTES * BYTES
    return grid


def _transposed(builder: Any, rows: list[Value]) -> list[Value]:
    """A square of vectors, turned by interleaving its halves log₂(width) times."""
    half = len(rows) // 2
    orders = [
        ir.VectorType(INDEX, 2 * half)([base + k // 2 + k % 2 * 2 * half for k in range(2 * half)])
        for base in (0, half)
    ]
    for _ in range(half.bit_length()):
        rows = [
            builder.shuffle_vector(rows[k], rows[k + half], order)
            for k in range(half)
            for order in orders
        ]
    return rows


def _mover(inward: bool) -> Any:
    """The intrinsic that moves one square into a grid, or out of it.

    A square is `count` reals, at most a register's worth, for each lane.
    """

    @intrinsic
    def move(
        typing: Any, grid: Any, slot: Any, address: Any, which: Any, size: Any, count: Any
    ) -> Any:
        kind = Real(grid.entry.bits)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
            grid, slot, address, which, size, count = values
            emitter, pointer = Emitter(context, builder, kind), kind.vector.as_pointer()
            slots = builder.gep(builder.bitcast(builder.extract_value(grid, 0), pointer), [slot])
            indices = builder.bitcast(builder.extract_value(which, 0), _WORD.as_pointer())
            samples = [builder.load(builder.gep(indices, [_WORD(k)])) for k in range(kind.width)]
            places = [
                builder.inttoptr(builder.add(address, builder.mul(sample, size)), pointer)
                for sample in samples
            ]
            order = ir.VectorType(INDEX, kind.width)(list(range(kind.width)))
            used = builder.icmp_signed("<", order, emitter.splat(builder.trunc(count, INDEX)))
            name = f"llvm.masked.{'load' if inward else 'store'}.{kind.suffix}.p0"

            def masked(result: Any, *arguments: Value) -> Value:
                shape = ir.FunctionType(result, [x.type for x in arguments])
                function = cgutils.get_or_insert_function(builder.module, shape, name)
                return builder.call(function, arguments)

            if inward:
                rest = (INDEX(1), used, emitter.constant(0))
                rows = [masked(kind.vector, place, *rest) for place in places]
                for k, row in enumerate(_transposed(builder, rows)):
                    builder.store(row, builder.gep(slots, [_WORD(k)]))
            else:
                rows = [builder.load(builder.gep(slots, [_WORD(k)])) for k in range(kind.width)]
                for place, row in zip(places, _transposed(builder, rows), strict=True):
                    masked(ir.VoidType(), row, place, INDEX(1), used)
            return context.get_dummy_value()

        word = types.int64
        return types.none(grid, word, word, which, word, word), lower

    return move


_move_in, _move_out = _mover(True), _mover(False)
SLACK = 16  # entries that a grid needs beyond what `gather` and `scatter` move


@routine
def gather(grid: Grid, address: int, which: Grid, size: int, start: int, count: int) -> None:
    """Fill the grid with the reals [start, start + count) of each lane's sample.

    The array at `address` has `size` reals in a sample, and lane k has sample number `which[k]`.
    """
    lanes = width(grid)
    step = BYTES // lanes
    for slot in range(0, count, lanes):
        _move_in(grid, slot, address + (start + slot) * step, which, size * step, count - slot)


@routine
def scatter(grid: Grid, address: int, which: Grid, size: int) -> None:
    """Copy the grid to each lane's whole sample of an array, as the inverse of `gather`."""
    lanes = width(grid)
    step = BYTES // lanes
    for slot in range(0, size, lanes):
        _move_out(grid, slot, address + slot * step, which, size * step, size - slot)


@intrinsic
def address_of(typing: Any, grid: Any, index: Any) -> Any:
    """The address of a grid's entry."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        return builder.ptrtoint(_entry(context, builder, signature, values), _WORD)

    return types.int64(grid, index), lower


@routine
def arena_in(address: int) -> Arena:
    """The arena of a workspace, which begins with the aligned address of its free part."""
    arena = grid_at(address, 0, 0)
    arena[0], arena[1] = (address_of(arena, 2) + BYTES - 1) // BYTES * BYTES, 0
    return arena


@routine
def rows_from(grid: Grid, first: int, columns: int) -> Grid:
    """The part of a grid with this many columns that begins at the row `first`."""
    return grid_at(address_of(grid, (first, 0)), columns | 1, grid[0])
