"""The spelling of a `key`: results/H, data{2}.user, or H_r,H_i."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .tree import FileProblem

_INDEX = re.compile(r"([({])\s*((?::|\d+)(?:\s*,\s*(?::|\d+))*)\s*[)}]")
# What tells the name of a real part from that of its imaginary part.
_TWINS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


def plain(name: str) -> str:
    """A name in one spelling, whatever its case, Unicode form and separators."""
    return unicodedata.normalize("NFKC", name).casefold().replace(".", "/").strip("/ ")


class Index(NamedTuple):
    subscripts: tuple[int | None, ...]  # from 1, as in MATLAB; None for a colon
    round: bool

    def bounds(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The largest value of each subscript. A single one counts all elements of the shape."""
        extra = len(self.subscripts) - len(shape)
        return (*shape, *[1] * extra) if len(self.subscripts) > 1 else (math.prod(shape),)

    def check(self, shape: tuple[int, ...], name: str) -> None:
        bounds = self.bounds(shape)
        if len(bounds) != len(self.subscripts) or not all(
            x is None or 1 <= x <= size for x, size in zip(self.subscripts, bounds, strict=True)
        ):
            raise FileProblem(
                f"`key` asks for element {str(self)[1:-1]} of {name}, which has the shape {shape}. "
                "Indices count from 1, as in MATLAB."
            )

    def __str__(self) -> str:
        within = ",".join(":" if x is None else str(x) for x in self.subscripts)
        return f"({within})" if self.round else f"{{{within}}}"


class Span(NamedTuple):
    """The elements of a cell array or struct array that an index takes, or else all of them."""

    shape: tuple[int, ...]
    given: Index | None
    struct: bool = False  # a lone struct, which is also a struct array of one element

    @property
    def sliced(self) -> bool:
        """Whether the index has a subscript for each axis, as in H{:,3}."""
        return self.given is not None and len(self.given.subscripts) > 1

    @property
    def axes(self) -> tuple[int, ...]:
        """The sizes of the span's axes: one for each colon, or without an index, all."""
        if self.given is None:
            return self.shape
        pairs = zip(self.given.subscripts, self.given.bounds(self.shape), strict=True)
        return tuple(size for x, size in pairs if x is None)

    @property
    def size(self) -> int:
        return math.prod(self.axes)

    def suits(self, shape: tuple[int, ...]) -> bool:
        """Whether as many cells of another shape can be stacked with these."""
        if self.given:
            return shape == self.shape or not self.sliced
        return [x for x in shape if x > 1] == [x for x in self.shape if x > 1]

    def positions(self) -> Iterator[int]:
        """The positions of the span's elements, counted from 0 down the columns."""
        index = self.given or Index((None,), False)
        bounds = index.bounds(self.shape)
        for k in range(self.size):
            position, stride = 0, 1
            for x, size in zip(index.subscripts, bounds, strict=True):
                k, own = divmod(k, size) if x is None else (k, x - 1)
                position, stride = position + own * stride, stride * size
            yield position


Steps = Sequence[tuple[str, Sequence[Index]]]  # each plain name, with the indices that follow it


class Key(NamedTuple):
    text: str
    route: str  # the plain names alone
    steps: Steps


def parsed(text: str) -> Key:
    steps = []
    for step in plain(text).split("/"):
        indices = [
            Index(tuple(None if ":" in x else int(x) for x in within.split(",")), bracket == "(")
            for bracket, within in _INDEX.findall(step)
        ]
        steps.append((_INDEX.sub("", step).strip(), indices))
    route = "/".join(name for name, _ in steps)
    return Key(_INDEX.sub("", text).strip().replace(".", "/"), route, steps)


def twins(name: str, of_real: bool) -> Iterator[tuple[str, str]]:
    """The possible plain names of a real or imaginary part's twin, each with their shared stem."""
    name = plain(name)
    for pair in _TWINS:
        own, other = pair if of_real else pair[::-1]
        for found in re.finditer(own, name):
            before, after = name[: found.start()], name[found.end() :]
            yield before + other + after, (before + after).strip("_- /")
