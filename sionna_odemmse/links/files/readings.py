"""Matches the names in `axes` with the axes of an array, and of the cells that hold it.

MATLAB and Octave drop an array's last axes if they have size 1. So a name beyond an element's own
axes may mean one of those, or an axis of the cells, and each such choice is a reading.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .keys import Index, Span
from .tree import FileProblem
from .variables import Step, Variable, spelled

AXES = ("sample", "antenna", "stream", "part")


class Reading(NamedTuple):
    names: Sequence[str]
    spans: Sequence[Span]  # the cell arrays and structs on the way, the outermost first
    ranks: tuple[int, ...]  # how many names each of those takes
    element: tuple[int, ...]

    def cell_axes(self) -> Iterator[tuple[int, Span, bool]]:
        """The axes of the cells, each with its size, its span, and whether a colon asks for it."""
        for span, rank in zip(self.spans, self.ranks, strict=True):
            for size in span.sizes if rank > 1 else [span.size] * rank:
                yield size, span, rank == _colons(span)

    @property
    def outer(self) -> list[int]:
        """The sizes of the cells' axes."""
        return [size for size, _, _ in self.cell_axes()]

    @property
    def spare(self) -> int:
        """The number of names that are left for dropped axes."""
        return len(self.names) - sum(self.ranks) - len(self.element)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.outer, *self.element, *[1] * self.spare)

    def size(self, name: str) -> int:
        return math.prod(x for x, own in zip(self.shape, self.names, strict=True) if own == name)

    def layout(self) -> tuple[list[int], list[list[int]]]:
        """The stack's axes above size 1, and those that each of `AXES` merges, the slowest first.

        Cells are stacked down the columns, so the stack has their axes in reverse.
        """
        sizes: list[int] = []
        named: list[Sequence[int]] = []
        for span, rank in zip(self.spans, self.ranks, strict=True):
            own = range(len(sizes), len(sizes) + len(span.sizes))
            named += [[x] for x in reversed(own)] if rank > 1 else [own] * rank
            sizes += span.sizes[::-1]
        named += [[len(sizes) + k] for k in range(len(self.element))]
        sizes += self.element
        kept = [axis for axis, size in enumerate(sizes) if size > 1]
        pairs = [(x, name) for own, name in zip(named, self.names, strict=False) for x in own]
        merged = [[kept.index(x) for x, own in pairs if own == n and x in kept] for n in AXES]
        return [sizes[x] for x in kept], merged

    def arranged(self, stack: np.ndarray) -> np.ndarray:
        """The stack as an array [samples, antennas, streams, parts]."""
        sizes, merged = self.layout()
        turned = stack.reshape(sizes).transpose([x for own in merged for x in own])
        return turned.reshape([self.size(name) for name in AXES])

    def pinned(self, path: Sequence[Step]) -> Iterator[Step]:
        """The path, with the indices that ask for this reading."""
        ranks = iter(self.ranks)
        for step in path:
            if step.span:
                rank = next(ranks, 0)
                if not step.span.sliced:
                    index = Index((None,) * rank or (1,), step.span.struct)
                    step = step._replace(span=step.span._replace(given=index))
            yield step


def _colons(span: Span) -> int:
    return span.given.subscripts.count(None) if span.given else 0


def _ranks(span: Span, matlab: bool) -> list[int]:
    """The numbers of names that a span may take. The first is what it takes if none is to spare."""
    if span.sliced:
        return [len(span.sizes)]
    plain = [int(span.size > 1)]
    if not matlab:
        return plain + [1] * (span.given is not None and span.size == 1)
    return sorted({*plain, 1, 1 if span.struct else len(span.sizes)})


def _unasked(reading: Reading) -> list[bool]:
    """For each axis of the cells, whether it has size 1 and no colon in the key."""
    return [size == 1 and not asked for size, _, asked in reading.cell_axes()]


def _split_rows(reading: Reading) -> int:
    """The number of rows or columns of cells that take two names, unasked by the key."""
    pairs = zip(reading.spans, reading.ranks, strict=True)
    return sum(rank > 1 and span.size in span.sizes and not span.sliced for span, rank in pairs)


def _far_fetched(reading: Reading) -> bool:
    """Whether a reading splits only some rows, or finds no antennas, in elements or elsewhere."""
    pairs = zip(reading.spans, reading.ranks, strict=True)
    if _split_rows(reading) and any(rank == 1 and not span.given for span, rank in pairs):
        return True
    extent = max((k + 1 for k, size in enumerate(reading.element) if size > 1), default=0)
    within = "antenna" in reading.names[sum(reading.ranks) :][:extent]
    return not within and (any(_unasked(reading)) or reading.size("antenna") == 1)


def _repeats(reading: Reading) -> bool:
    """Whether an axis of size 1 only repeats the name of another axis of the cells."""
    names = reading.names[: sum(reading.ranks)]
    return any(names.count(name) > 1 for name in itertools.compress(names, _unasked(reading)))


def _holds_matrices(reading: Reading) -> bool:
    """Whether each element begins with the two axes of a channel matrix."""
    inner = [name for name in reading.names[sum(reading.ranks) :] if name != "part"]
    return set(inner[:2]) == {"antenna", "stream"}


def _follows_key(reading: Reading) -> bool:
    pairs = zip(reading.spans, reading.ranks, strict=True)
    return all(rank == _colons(span) for span, rank in pairs if span.given)


def _doubts(reading: Reading) -> tuple[int, ...]:
    """The counts of what speaks against a reading.

    A struct is seldom meant as a struct array of one element.
    """
    structs = sum(span.struct and not asked for _, span, asked in reading.cell_axes())
    return reading.spare, not _holds_matrices(reading), structs, _split_rows(reading)


def _fitting(found: list[Reading]) -> list[Reading]:
    """One reading for each result, of those that no other beats in every respect."""
    likely = [x for x in found if not _far_fetched(x)]
    found = [x for x in likely or found if _follows_key(x)] or likely or found
    if not likely:
        return _distinct(found)
    if any(_holds_matrices(x) and not _split_rows(x) for x in found):
        found = [x for x in found if _holds_matrices(x) or not _repeats(x)]
    doubts = {_doubts(x) for x in found}
    best = {x for x in doubts if not any(y != x and all(np.less_equal(y, x)) for y in doubts)}
    return _distinct([x for x in found if _doubts(x) in best])


def _distinct(found: list[Reading]) -> list[Reading]:
    return list({str(x.layout()): x for x in reversed(found)}.values())[::-1]


def chosen(variable: Variable, names: Sequence[str] | None) -> Reading:
    """The one reading that fits a variable and the names of its axes."""
    array, spans = variable.array, [x.span for x in variable.paths[0] if x.span]
    element = array.shape[sum(span.size > 1 for span in spans) :]
    choices = itertools.product(*(_ranks(span, array.matlab) for span in spans))
    found = [Reading(names or (), spans, ranks, element) for ranks in choices]
    shape = (*found[0].outer, *element)
    subject = f"{variable.name or 'its array'} is {array.kind}, of shape {shape}"
    found = [x for x in found if x.spare == 0 or (array.matlab and x.spare > 0)]
    if names is None or not found:
        example = ["sample"] * (len(shape) - 2) + ["antenna", "stream"]
        raise FileProblem(
            f"{subject}. Name each of those axes, in that order, with `axes`: for example "
            f"{','.join(example)}. The name for real and imaginary parts is part."
        )
    if "part" in names:
        found = [x for x in found if array.kind == "real" and x.size("part") == 2]
    if not found:
        raise FileProblem(
            f"{subject}, but part in `axes` needs a real array, and an axis of size 2."
        )
    if 0 in shape:
        raise FileProblem(f"{subject}, and so empty.")
    found = _fitting(found)
    if len(found) > 1:
        shown = (
            f'"{",".join(spelled(x.pinned(path)) for path in variable.paths)}" reads it as '
            f"{x.shape}, and gives {tuple(map(x.size, AXES[:3]))}"
            for x in found
        )
        raise FileProblem(
            f"`axes` fits {variable.name} in {len(found)} ways, because a last axis of size 1 is "
            f"not stored. Choose one with `key`: {'; '.join(shown)}."
        )
    return found[0]
