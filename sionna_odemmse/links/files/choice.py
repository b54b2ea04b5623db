"""Finds the variable that a `key` names, or the only one that can be meant."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence

from . import keys
from .keys import Key, plain
from .tree import Array, FileProblem, Node, Struct
from .variables import Variable, listed

_SHOWN = 12  # variables in a message
_HALF = (
    "{} is loaded alone, as a real channel, although it seems to be one part of a complex one. "
    'For both, the key is "{},{}".'
)


def _fits(variable: Variable, rank: int | None) -> bool:
    """Whether `axes` can have `rank` names."""
    stored = len(variable.shape)
    dropped = variable.array.matlab and (rank or 0) > stored
    return dropped or rank in (None, len(variable.long), stored)


def _meant(variable: Variable, rank: int | None) -> Variable:
    """The variable, or its single element, as a cell array of unlike things is a mere folder."""
    return variable.single if variable.single and _fits(variable.single, rank) else variable


def _promise(array: Array) -> tuple[bool, ...]:
    """A key that orders arrays by how much they look like channels."""
    matrix = sum(size > 1 for size in array.shape) > 1
    return array.numeric, math.prod(array.shape) > 1, array.kind == "complex", matrix


def _candidate(cells: list[Variable], rank: int | None) -> Variable:
    best = max(
        cells, key=lambda x: (*_promise(x.array)[:2], bool(x.array.obstacle), _promise(x.array))
    )
    model = best.array
    rivals = [x.array for x in cells if x is not best and x.array.numeric]
    kin = (x for x in cells if (x.array.numeric, x.array.shape) == (model.numeric, model.shape))
    # Empty cells suggest a stack with gaps, unless the axes are exactly those of one cell.
    gaps = any(0 in x.shape for x in rivals) and rank != len(model.shape)
    alike = any(x.shape == model.shape or _promise(x) >= _promise(model) for x in rivals)
    first, single = next(kin), None if gaps or alike else best.alone()
    return Variable(first.steps, first.array._replace(kind=model.kind), single=single)


def _near(root: Node, key: Key) -> Node:
    """The part of a file that has the key's first variable and its twin. No other is opened."""
    top = key.route.split("/")[0]
    if not isinstance(root, Struct) or top not in map(plain, root.fields):
        return root
    names = {top, *(name for side in (True, False) for name, _ in keys.twins(top, side))}
    return root._replace(fields=[x for x in root.fields if plain(x) in names])


def _candidates(root: Node, key: Key | None, rank: int | None) -> list[Variable]:
    """The candidates in a file: one for each array, and one for all the cells of a cell array."""
    groups = defaultdict(list)
    for found in listed(root, key.steps if key else ()):
        groups[tuple(None if step.free else step.to for step in found.steps)].append(found)
    return [_candidate(cells, rank) for cells in groups.values()]


def _listing(found: Sequence[Variable]) -> str:
    shown = [str(x) for x in found[:_SHOWN]]
    return ", ".join(shown + ["and more"] * (len(found) > _SHOWN)) or "nothing"


def _only(found: list[Variable], preferences: Sequence[Callable[[Variable], object]]) -> Variable:
    """The one candidate that the preferences leave. Each applies only if some meet it."""
    for preference in preferences:
        found = [x for x in found if preference(x)] or found
    if not any(x.array.numeric or x.array.obstacle for x in found):
        raise FileProblem(f"it holds no numeric array, but {_listing(found)}.")
    identities = {x.array.identity for x in found}
    if len(found) > 1 and (len(identities) > 1 or None in identities):
        raise FileProblem(f"it holds several candidates: {_listing(found)}. Choose one with `key`.")
    if found[0].array.obstacle:
        raise FileProblem(found[0].array.obstacle)
    return found[0]


def _paired(real: Variable, imag: Variable) -> Variable:
    one, other = real.array, imag.array
    if (real.shape, real.long) != (imag.shape, imag.long) or {one.kind, other.kind} != {"real"}:
        raise FileProblem(
            f"`key` names {real} and {imag}, but real and imaginary parts must be two real arrays "
            "of one shape."
        )
    itemsize = 2 * max(one.itemsize, other.itemsize)
    identity = one.identity and (one.identity, other.identity)
    array = one._replace(kind="complex", itemsize=itemsize, identity=identity)
    return Variable(real.steps, array, imag)


def _pairs(found: list[Variable]) -> list[tuple[Variable, Variable, str]]:
    """The evident real and imaginary parts, with the stem of their names."""
    real = {plain(x.route): x for x in found if x.array.kind == "real"}
    return [
        (own, real[name], stem)
        for own in real.values()
        for name, stem in dict(keys.twins(own.route, of_real=True)).items()
        if name in real and (real[name].shape, real[name].long) == (own.shape, own.long)
    ]


def _likeliest(found: list[Variable], rank: int | None, in_parts: bool) -> Variable:
    """The variable that is likeliest to hold the channels.

    What cannot be read stays a rival of any real array, which may be mere positions.
    """
    names = {plain(x.route) for x in found if x.array.kind == "complex"}
    for real, imag, stem in [] if in_parts else _pairs(found):
        found = [x for x in found if x is not real and x is not imag]
        if stem not in names:  # or else the file has the whole array too
            found.append(_paired(real, imag))

    def unless_unread(test: Callable[[Variable], bool]) -> Callable[[Variable], object]:
        return lambda x: x.array.obstacle or test(_meant(x, rank))

    preferences = [
        unless_unread(lambda x: x.array.numeric),
        unless_unread(lambda x: len(x.shape) > 1 and math.prod(x.shape) > 1),
        lambda x: x.array.kind == ("real" if in_parts else "complex"),
        unless_unread(lambda x: len(x.long) > 1),
        unless_unread(lambda x: _fits(x, rank)),
    ]
    return _meant(_only(found, preferences), rank)


def _named(root: Node, text: str, rank: int | None, in_parts: bool, alone: bool) -> Variable:
    """The variable that a key names, which may leave out a name's first steps, or else the last."""
    literal = Key(text, plain(text), ())  # a name may hold brackets or commas
    spellings = {key.route: key for key in (literal, keys.parsed(text))}
    tries = [(key, _near(root, key)) for key in spellings.values()]
    if tries[-1][1] is not root and not any(indices for _, indices in tries[-1][0].steps):
        tries.append((tries[-1][0], root))  # the same name may also stand deeper
    for key, scope in tries:
        everything = _candidates(scope, key, rank)
        if found := [x for x in everything if f"/{plain(x.route)}".endswith(f"/{key.route}")]:
            exact = (lambda x, k=key: plain(x.route) == k.route, lambda x, k=key: x.route == k.text)
            chosen = _only(found, exact)
            for real, imag, _ in _pairs(everything) if alone else ():
                if chosen is real or chosen is imag:
                    warnings.warn(_HALF.format(chosen.name, real.name, imag.name), stacklevel=4)
            return _meant(chosen, rank)
    if within := [x for x in everything if f"/{key.route}/" in f"/{plain(x.route)}"]:
        return _likeliest(within, rank, in_parts)
    if len(parts := re.split(r",(?![^({]*[)}])", text)) == 2:  # at a comma outside any bracket
        return _paired(*(_named(root, x.strip(), rank, in_parts, alone=False) for x in parts))
    if isinstance(root, Struct) and root.stored and "value" in key.route.split("/"):
        return _named(root.stored, text, rank, in_parts, alone)
    held = _listing(_candidates(root, None, rank))
    hint = " Only cell arrays and struct arrays take an index, of numbers and colons: H{:,3}."
    indexed = "(" in text or "{" in text
    raise FileProblem(f"`key` {text!r} is not in it. It holds {held}.{hint * indexed}")


def choose(root: Node, key: str | None, axes: Sequence[str] | None) -> Variable:
    rank, in_parts = None if axes is None else len(axes), "part" in (axes or ())
    if key is None:
        return _likeliest(_candidates(root, None, rank), rank, in_parts)
    return _named(root, key, rank, in_parts, alone=True)
