"""Lists the arrays in a file's tree, and stacks those that are the elements of a cell array."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import tree
from .keys import Index, Span, Steps, plain
from .tree import Array, Cells, FileProblem, Node, Struct

# So many elements of a cell array are listed, and an eighth as many at each level within it.
_LISTED = 64
_UNSEEN = "its first cells are empty. Name the one to load with `key`, as in H{65}."


class Step(NamedTuple):
    """One step of a path: into a struct's field, or to one cell `among` so many."""

    to: str | int
    among: int = 1
    free: bool = False  # whether it stands for all the cells
    span: Span | None = None  # of the cells or the struct, unless the key names one element


class Variable(NamedTuple):
    steps: tuple[Step, ...]
    array: Array
    paths: tuple[tuple[Step, ...], ...] = ()  # to the first element of a stack, or of both parts

    @property
    def name(self) -> str:
        """The variable's name with its indices, such as data(2)/user."""
        return _name(self.steps)

    @property
    def route(self) -> str:
        """The name without its indices, which all cells share."""
        return "/".join(step.to for step in self.steps if isinstance(step.to, str))

    @property
    def counts(self) -> tuple[int, ...]:
        """The sizes of the axes that stacking puts first."""
        return tuple(step.span.size for step in self.steps if step.free and step.span)

    def __str__(self) -> str:
        shape = f" {self.array.shape}" * bool(self.array.shape or self.array.numeric)
        return f"{self.name or 'an array'}{shape} {self.array.kind}"


def _name(steps: Sequence[Step]) -> str:
    parts = (
        f"/{step.to}" if isinstance(step.to, str) else f"({step.to + 1})" * (step.among > 1)
        for step in steps
    )
    return "".join(parts).removeprefix("/")


def spelled(steps: Iterable[Step]) -> str:
    """The key for a path whose spans all have an index."""
    text = ""
    for step in steps:
        text += str(step.span.given) if step.span else ""
        if isinstance(step.to, str):
            text += f".{step.to}"
        elif not step.span:
            text += f"{{{step.to + 1}}}"
    return text.removeprefix(".")


def listed(
    node: Node,
    key: Steps,
    steps: tuple[Step, ...] = (),
    pending: Sequence[Index] = (),
    above: frozenset[Hashable] = frozenset(),
) -> Iterator[Variable]:
    """The arrays below a node. Where the `key` gives an index, only that cell is entered."""
    if isinstance(node, Array):
        if not pending:
            yield Variable(steps, node)
        return
    if node.identity is not None and node.identity in above:  # a link back to its own group
        return
    above |= {node.identity}
    if isinstance(node, Struct):
        for index in pending:
            index.check((1,), _name(steps))
        # Neither the file nor an element of a cell array is a struct array, unless the key says so.
        span = Span((1, 1), pending[0] if pending else None, struct=True)
        stacks = span.sizes if pending else steps and isinstance(steps[-1].to, str)
        for name in node.fields:
            meets = bool(key) and key[0][0] == plain(name)
            own, rest = (key[0][1], key[1:]) if meets else ((), key)
            step = Step(name, span=span if stacks else None)
            yield from listed(node.get(name), rest, (*steps, step), own, above)
        return
    # Round brackets look through a cell array that holds nothing but another.
    if node.size == 1 and pending and pending[0].round and isinstance(node.get(0), Cells):
        span = Span(node.shape, Index((1,), False))
    elif pending:
        pending[0].check(node.shape, _name(steps))
        span, pending = Span(node.shape, pending[0]), pending[1:]
    else:
        span = Span(node.shape, None)
    free = span.size > 1
    limit = max(_LISTED >> 3 * sum(step.free for step in steps), 2)
    empty = True
    for k in itertools.islice(span.positions(), limit):
        step = Step(k, node.size, free, span if span.sizes else None)
        for found in listed(node.get(k), key, (*steps, step), pending, above):
            empty = empty and (0 in found.array.shape or found.array.kind == "empty")
            yield found
    if empty and free and span.size > limit:
        yield Variable(steps, tree.other("cell array", _UNSEEN, node.shape))


def _elements(node: Node, pattern: Sequence[Step], first: Variable) -> Iterator[Variable]:
    """All arrays that `pattern` reaches, in the order of the stack."""

    def walk(node: Node, steps: tuple[Step, ...]) -> Iterator[Variable]:
        if len(steps) == len(pattern):
            if not isinstance(node, Array):
                raise _unlike(f"{_name(steps)} is no array", f"{first.name} is one")
            yield Variable(steps, node)
            return
        step, model = pattern[len(steps)], _name(first.steps[: len(steps)])
        if isinstance(step.to, str):
            if not isinstance(node, Struct) or step.to not in node.fields:
                raise _unlike(f"{_name(steps)} has no field {step.to}", f"{model} has")
            yield from walk(node.get(step.to), (*steps, step))
            return
        size = node.size if isinstance(node, Cells) else 1
        if not isinstance(node, Cells) or (size != step.among if step.free else size <= step.to):
            raise _unlike(f"{_name(steps)} has {size} elements", f"{model} has {step.among}")
        span = step.span if step.free else None
        if span and span.sliced and node.shape != span.shape:
            raise _unlike(f"{_name(steps)} has the shape {node.shape}", f"{model} has {span.shape}")
        for k in span.positions() if span else [step.to]:
            yield from walk(node.get(k), (*steps, Step(k, size, step.free)))

    return walk(node, ())


def check_shapes(root: Node, path: tuple[Step, ...], array: Array) -> None:
    """Refuse a stack whose inner cell arrays differ in shape, if their own axes are named."""
    free = [step.span for step in path if step.free and step.span]
    if any(span.sliced for span in free[1:]):
        for _ in _elements(root, path, Variable(path, array)):
            pass


def _unlike(found: str, expected: str) -> FileProblem:
    return FileProblem(
        f"{found}, but {expected}. Only elements of one shape can be stacked: save those, or name "
        "one by its index in `key`."
    )


def stacked(root: Node, first: Variable) -> Variable:
    """One array of all the cells that `first` stands for, with the cells' axes before its own."""
    if not first.counts:
        return first._replace(paths=(first.steps,))
    model, count = first.array, math.prod(first.counts)

    def read() -> np.ndarray:
        whole = None
        for k, element in enumerate(_elements(root, first.steps, first)):
            if not element.array.numeric or element.array.shape != model.shape:
                raise _unlike(f"it holds {element}", str(first))
            values = element.array.read()
            dtype = values.dtype if whole is None else np.promote_types(whole.dtype, values.dtype)
            if whole is None or dtype != whole.dtype:  # MATLAB drops an imaginary part of zero
                tree.check_size(first.route, count * values.size * dtype.itemsize)
                wider = np.empty((count, *model.shape), dtype)
                wider[:k] = 0 if whole is None else whole[:k]
                whole = wider
            whole[k] = values
        assert whole is not None
        return whole.reshape(*first.counts, *model.shape)

    steps = tuple(step for step in first.steps if not step.free)
    array = model._replace(shape=first.counts + model.shape, read=read)
    return Variable(steps, array, (first.steps,))
