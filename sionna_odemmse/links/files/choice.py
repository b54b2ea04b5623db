"""Finds the variable that a `key` names, or the only one that can be meant."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from . import keys, tree
from .keys import Key, plain
from .tree import Array, FileProblem, Node, Struct
from .variables import Step, Variable, listed, stacked

_SHOWN = 12  # variables in a message


def _fits(array: Array, rank: int) -> bool:
    return rank == len(array.shape) or (array.matlab and rank > len(array.shape))


class _Candidate(NamedTuple):
    whole: Variable  # stacked, if it is in cells
    route: str
    single: Variable | None = None  # the one of those cells that can hold channels

    def at_rank(self, rank: int | None) -> Variable:
        """The variable that this candidate means, if `axes` has `rank` names.

        A cell array of unlike things is a mere folder, and is not stacked.
        """
        if self.single is None or (rank is not None and not _fits(self.single.array, rank)):
            return self.whole
        return self.single


def _promise(array: Array) -> tuple[bool, ...]:
    """A key that orders arrays by how much they look like channels."""
    return array.numeric, math.prod(array.shape) > 1, array.kind == "complex", _is_matrix(array)


def _is_matrix(array: Array) -> bool:
    return sum(size > 1 for size in array.shape) > 1


def _candidate(root: Node, cells: list[Variable], rank: int | None) -> _Candidate:
    best = max(
        cells, key=lambda x: (*_promise(x.array)[:2], bool(x.array.obstacle), _promise(x.array))
    )
    rivals = [x for x in cells if x is not best and x.array.numeric]
    first = next(
        x
        for x in cells
        if x.array.numeric == best.array.numeric and x.array.shape == best.array.shape
    )
    whole = stacked(root, first._replace(array=first.array._replace(kind=best.array.kind)))
    # Empty cells suggest a stack with gaps, unless the axes are exactly those of one cell.
    gaps = any(0 in x.array.shape for x in rivals) and rank != len(best.array.shape)
    alike = (
        x.array.shape == best.array.shape or _promise(x.array) >= _promise(best.array)
        for x in rivals
    )
    alone = best.counts and not gaps and not any(alike)
    path = tuple(Step(x.to, x.among) if x.free else x for x in best.steps)
    return _Candidate(whole, best.route, best._replace(paths=(path,)) if alone else None)


def _near(root: Node, key: Key) -> Node:
    """The part of a file that holds the key's first variable and its twin.

    No other variable is then opened.
    """
    top = key.route.split("/")[0]
    if not isinstance(root, Struct) or top not in map(plain, root.fields):
        return root
    names = {top, *(name for side in (True, False) for name, _ in keys.twins(top, side))}
    return root._replace(fields=[x for x in root.fields if plain(x) in names])


def _candidates(root: Node, key: Key | None, rank: int | None) -> list[_Candidate]:
    """The candidates in a file: one for each array, and one for all the cells of a cell array."""
    groups = defaultdict(list)
    for found in listed(root, key.steps if key else ()):
        groups[tuple(None if step.free else step.to for step in found.steps)].append(found)
    return [_candidate(root, cells, rank) for cells in groups.values()]


def _listing(found: Sequence[_Candidate]) -> str:
    shown = [str(x.whole) for x in found[:_SHOWN]]
    return ", ".join(shown + ["and more"] * (len(found) > _SHOWN)) or "nothing"


def _only(
    found: list[_Candidate], preferences: Sequence[Callable[[_Candidate], object]]
) -> _Candidate:
    """The one candidate that the preferences leave.

    Each preference applies only if some candidate meets it.
    """
    for preference in preferences:
        found = [x for x in found if preference(x)] or found
    if not any(x.whole.array.numeric or x.whole.array.obstacle for x in found):
        raise FileProblem(f"it holds no numeric array, but {_listing(found)}.")
    identities = {x.whole.array.identity for x in found}
    if len(found) > 1 and (len(identities) > 1 or None in identities):
        raise FileProblem(f"it holds several candidates: {_listing(found)}. Choose one with `key`.")
    if found[0].whole.array.obstacle:
        raise FileProblem(found[0].whole.array.obstacle)
    return found[0]


def _paired(real: Variable, imag: Variable) -> Variable:
    one, other = real.array, imag.array
    if one.shape != other.shape or {one.kind, other.kind} != {"real"}:
        raise FileProblem(
            f"`key` names {real} and {imag}, but real and imaginary parts must be two real arrays "
            "of one shape."
        )
    array = one._replace(
        kind="complex",
        read=lambda: tree.joined(one.read(), other.read()),
        itemsize=2 * max(one.itemsize, other.itemsize),
        identity=one.identity and (one.identity, other.identity),
    )
    return Variable((Step(f"{real.name},{imag.name}"),), array, real.paths + imag.paths)


def _pairs(found: list[_Candidate]) -> list[tuple[_Candidate, _Candidate, str]]:
    """The evident real and imaginary parts, with the stem of their names."""
    real = {plain(x.route): x for x in found if x.whole.array.kind == "real"}
    return [
        (own, real[name], stem)
        for own in real.values()
        for name, stem in dict(keys.twins(own.route, of_real=True)).items()
        if name in real and real[name].whole.array.shape == own.whole.array.shape
    ]


def _likeliest(found: list[_Candidate], rank: int | None, in_parts: bool) -> Variable:
    """The variable that is likeliest to hold the channels.

    What cannot be read stays a rival of any real array, which may be mere positions.
    """
    names = {plain(x.route) for x in found if x.whole.array.kind == "complex"}
    for real, imag, stem in [] if in_parts else _pairs(found):
        found = [x for x in found if x is not real and x is not imag]
        if stem not in names:  # or else the file has the whole array too
            found.append(_Candidate(_paired(real.whole, imag.whole), stem))

    def unless_unread(test: Callable[[Array], bool]) -> Callable[[_Candidate], object]:
        return lambda x: x.whole.array.obstacle or test(x.at_rank(rank).array)

    preferences = [
        unless_unread(lambda x: x.numeric),
        unless_unread(lambda x: len(x.shape) > 1 and math.prod(x.shape) > 1),
        lambda x: x.whole.array.kind == ("real" if in_parts else "complex"),
        unless_unread(_is_matrix),
        unless_unread(lambda x: rank is None or _fits(x, rank)),
    ]
    return _only(found, preferences).at_rank(rank)


def _warn_if_half(chosen: _Candidate, everything: list[_Candidate]) -> None:
    for real, imag, _ in _pairs(everything):
        if chosen is real or chosen is imag:
            warnings.warn(
                f"{chosen.whole.name} is loaded alone, as a real channel, although it seems to be "
                f'one part of a complex one. For both, the key is "{real.whole.name},'
                f'{imag.whole.name}".',
                stacklevel=5,
            )


def _named(root: Node, text: str, rank: int | None, in_parts: bool, alone: bool) -> Variable:
    """The variable that a key names.

    A key may leave out the first steps of a name, or else the last.
    """
    parts = keys.parts(text)
    spellings = {key.route: key for key in (keys.literal(text), keys.parsed(text))}
    tries = [(key, _near(root, key)) for key in spellings.values()]
    if tries[-1][1] is not root and not any(indices for _, indices in tries[-1][0].steps):
        tries.append((tries[-1][0], root))  # the same name may also stand deeper
    for key, scope in tries:
        everything = _candidates(scope, key, rank)
        if found := [x for x in everything if f"/{plain(x.route)}".endswith(f"/{key.route}")]:
            exact = (lambda x, k=key: plain(x.route) == k.route, lambda x, k=key: x.route == k.text)
            chosen = _only(found, exact)
            if alone:
                _warn_if_half(chosen, everything)
            return chosen.at_rank(rank)
    if within := [x for x in everything if f"/{key.route}/" in f"/{plain(x.route)}"]:
        return _likeliest(within, rank, in_parts)
    if len(parts) == 2:
        return _paired(*(_named(root, part, rank, in_parts, alone=False) for part in parts))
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
