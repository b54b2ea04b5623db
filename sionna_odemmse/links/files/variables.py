"""Lists the arrays in a file's tree, and stacks those that are the elements of a cell array."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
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
    span: Span | None = None  # of the cells or the struct, if those may take a name in `axes`


class Variable(NamedTuple):
    """An array, or the stack of all arrays that its free steps reach."""

    steps: tuple[Step, ...]
    array: Array  # of a stack, the first element
    imag: "Variable | None" = None  # the imaginary part, if that is stored apart
    single: "Variable | None" = None  # among unlike cells, the one that can hold channels

    @property
    def name(self) -> str:
        """The variable's name with its indices, such as data(2)/user."""
        name = _name([step for step in self.steps if not step.free])
        return f"{name},{self.imag.name}" if self.imag else name

    @property
    def route(self) -> str:
        """The name without its indices, which all cells share."""
        return "/".join(step.to for step in self.steps if isinstance(step.to, str))

    @property
    def spans(self) -> list[Span]:
        return [step.span for step in self.steps if step.span]

    @property
    def shape(self) -> tuple[int, ...]:
        """The stack's shape, with one axis for each cell array."""
        return (*(span.size for span in self.spans if span.size > 1), *self.array.shape)

    @property
    def long(self) -> tuple[int, ...]:
        """The sizes of the axes that are longer than 1, as MATLAB or else h5py shows them."""
        own = (*(size for span in self.spans for size in span.axes), *self.array.shape)
        return tuple(size for size in (own if self.array.matlab else self.shape) if size > 1)

    def alone(self) -> "Variable":
        """The one element that the steps lead to."""
        return Variable(tuple(Step(*x[:2]) if x.free else x for x in self.steps), self.array)

    def key(self, spans: Sequence[Span]) -> str:
        """The key that gives the variable's spans these indices."""
        text, indices = "", (str(span.given) for span in spans)
        for to, _, _, span in self.steps:
            index = next(indices, "") if span else ""
            text += f"{index}.{to}" if isinstance(to, str) else index or f"{{{to + 1}}}"
        return text.removeprefix(".") + (f",{self.imag.key(spans)}" if self.imag else "")

    def __str__(self) -> str:
        shape = f" {self.shape}" * bool(self.shape or self.array.numeric)
        return f"{self.name or 'an array'}{shape} {self.array.kind}"


def _name(steps: Sequence[Step]) -> str:
    parts = (f"/{to}" if isinstance(to, str) else f"({to + 1})" * (n > 1) for to, n, _, _ in steps)
    return "".join(parts).removeprefix("/")


def listed(
    node: Node,
    key: Steps,
    steps: tuple[Step, ...] = (),
    pending: Sequence[Index] = (),
    above: frozenset[Hashable] = frozenset(),
    stacks: bool = False,  # whether a struct here may be meant as a struct array of one element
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
        span = Span((1, 1), pending[0] if pending else None, struct=True)
        for name in node.fields:
            meets = bool(key) and key[0][0] == plain(name)
            own, rest = (key[0][1], key[1:]) if meets else ((), key)
            step = Step(name, span=span if stacks or pending else None)
            yield from listed(node.get(name), rest, (*steps, step), own, above, True)
        return
    # Round brackets look through a cell array that holds nothing but another.
    if node.size == 1 and pending and pending[0].round and isinstance(node.get(0), Cells):
        span = Span(node.shape, Index((1,), False))
    elif pending:
        pending[0].check(node.shape, _name(steps))
        span, pending = Span(node.shape, pending[0]), pending[1:]
    else:
        span = Span(node.shape, None)
    limit = max(_LISTED >> 3 * sum(step.free for step in steps), 2)
    empty, stacks = True, not (span.given or node.struct)
    for k in itertools.islice(span.positions(), limit):
        step = Step(k, node.size, span.size > 1, span if span.axes else None)
        for found in listed(node.get(k), key, (*steps, step), pending, above, stacks):
            empty = empty and (0 in found.array.shape or found.array.kind == "empty")
            yield found
    if empty and span.size > limit:
        yield Variable(steps, tree.other("cell array", _UNSEEN, node.shape))


def _elements(node: Node, first: Variable, steps: tuple[Step, ...] = ()) -> Iterator[np.ndarray]:
    """The values of all arrays that the steps of `first` reach, in the order of the stack."""
    if len(steps) == len(first.steps):
        if not isinstance(node, Array):
            raise _unlike(f"{_name(steps)} is no array", f"{_name(first.steps)} is one")
        if not node.numeric or node.shape != first.array.shape:
            raise _unlike(f"it holds {Variable(steps, node)}", str(first.alone()))
        yield node.read()
        return
    step, model = first.steps[len(steps)], _name(first.steps[: len(steps)])
    if isinstance(step.to, str):
        if not isinstance(node, Struct) or step.to not in node.fields:
            raise _unlike(f"{_name(steps)} has no field {step.to}", f"{model} has")
        yield from _elements(node.get(step.to), first, (*steps, step))
        return
    size, span = node.size if isinstance(node, Cells) else 1, step.span
    if not isinstance(node, Cells) or (size != step.among if span else size <= step.to):
        raise _unlike(f"{_name(steps)} has {size} elements", f"{model} has {step.among}")
    if span and not span.suits(node.shape):
        raise _unlike(f"{_name(steps)} has the shape {node.shape}", f"{model} has {span.shape}")
    for k in span.positions() if span else [step.to]:
        yield from _elements(node.get(k), first, (*steps, Step(k, size)))


def _unlike(found: str, expected: str) -> FileProblem:
    return FileProblem(
        f"{found}, but {expected}. Only elements of one shape can be stacked: save those, or name "
        "one by its index in `key`. Cell arrays of one length are alike under the index {:}."
    )


def stacked(root: Node, variable: Variable) -> np.ndarray:
    """A variable's values, with one axis for each cell array before the elements' own."""
    size = math.prod(variable.shape)
    tree.check_size(variable.name, size * variable.array.itemsize)
    if variable.imag:
        real = variable._replace(imag=None)
        return tree.joined(stacked(root, real), stacked(root, variable.imag))
    if variable.shape == variable.array.shape:
        return variable.array.read()
    whole = np.empty((0, *variable.array.shape), bool)
    for k, values in enumerate(_elements(root, variable)):
        dtype = np.promote_types(whole.dtype, values.dtype)
        if dtype != whole.dtype:  # MATLAB drops an imaginary part of zero
            tree.check_size(variable.name, size * dtype.itemsize)
            whole, before = np.empty((size // values.size, *values.shape), dtype), whole[:k]
            whole[:k] = before
        whole[k] = values
    return whole.reshape(variable.shape)
