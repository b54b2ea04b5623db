"""Matches the names in `axes` with the axes of an array, and of the cells that hold it.

The rule is to name the axes that are longer than 1, or else all axes, those of the cells first.
MATLAB pads and drops axes of size 1, so the second form may fit in several ways. Each is a reading,
and has a key that says how many names each cell array takes. Readings that differ are refused.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .keys import Index, Span
from .tree import FileProblem
from .variables import Variable

AXES = ("sample", "antenna", "stream", "part")
_USERS = ("stream", "stream", "antenna", "sample")  # a list of users, from DeepMIMO or QuaDRiGa


class Reading(NamedTuple):
    names: tuple[str, ...]
    spans: tuple[Span, ...]  # the cell arrays and structs on the way, each with an index
    shape: tuple[int, ...]  # with one size for each name
    shared: bool  # whether a matrix of cells takes one name, although the key does not say so

    @property
    def start(self) -> int:
        """The number of names that the cells take."""
        return sum(len(span.axes) for span in self.spans)

    def size(self, name: str) -> int:
        return math.prod(x for x, own in zip(self.shape, self.names, strict=True) if own == name)

    def lists_matrices(self) -> bool:
        rows = all(len(x.axes) <= (0 if x.struct else 1) for x in self.spans) and not self.shared
        return rows and set(self.names[self.start :][:2]) == {"antenna", "stream"}

    def __str__(self) -> str:
        return f"(samples, antennas, streams) = {tuple(map(self.size, AXES[:3]))}"

    def arranged(self, stack: np.ndarray) -> np.ndarray:
        """The stack, whose cells run down the columns, as [samples, antennas, streams, parts]."""
        places = iter(range(len(self.names)))
        order = [k for x in self.spans for k in [next(places) for _ in x.axes][::-1]] + [*places]
        array = stack.reshape([self.shape[k] for k in order])
        turns = np.lexsort((order, [AXES.index(self.names[k]) for k in order]))
        return array.transpose(turns).reshape([self.size(name) for name in AXES])


def _choices(span: Span, most: int, matlab: bool) -> list[Span]:
    """A span with each index that takes all its elements, and up to `most` names."""
    if span.sliced or not span.axes:
        return [span]
    found: list[tuple[int | None, ...]] = [(1,)] if span.size == 1 else []
    found += [(None,)] * bool(matlab or span.given or span.size > 1)
    if matlab and span.size not in span.shape:
        found.append(tuple(None if size > 1 else 1 for size in span.shape))
    found += [(None,) * rank for rank in range(len(span.shape), most + 1) if matlab]
    return [span._replace(given=Index(x, span.struct)) for x in found]


def _readings(variable: Variable, names: tuple[str, ...]) -> Iterator[Reading]:
    """All ways to name either every axis of the elements, or only the `long` ones anywhere."""
    matlab, element, asked = variable.array.matlab, variable.array.shape, variable.spans
    long = tuple(size for size in element if size > 1)
    for spans in itertools.product(*(_choices(x, len(names), matlab) for x in asked)):
        outer = tuple(size for span in spans for size in span.axes)
        left = len(names) - len(outer)
        pairs = list(zip(spans, asked, strict=True))
        shared = any(len(x.axes) == 1 and x.size not in x.shape and not y.given for x, y in pairs)
        padded = (x for x, y in pairs if 1 in x.axes and not y.given)
        if shared and any(x.struct or len(x.axes) > 1 for x in padded):
            continue  # nobody gives one name to a matrix, but two to a row or one to a struct
        short = not shared and all(y.sliced or 1 not in x.axes for x, y in pairs)
        if left == len(element) or (matlab and left >= len(element) * bool(long)):
            yield Reading(names, spans, outer + (element + (1,) * left)[:left], shared)
        elif left == len(long) and short:
            yield Reading(names, spans, outer + long, shared)


def _contests(x: Reading, rank: int) -> bool:
    """Whether a `shared` reading, which is outside the rule, is still a rival of those within."""
    antennas, inner = "antenna" in x.names[: x.start], x.names[x.start :]
    if len(inner) > rank:
        return not antennas and inner[0] != "sample"  # as in H{user, drop}
    return not (antennas and inner[-1:] == ("sample",) and x.size("sample") == 1)  # as in H{rx, tx}


def _remaining(found: list[Reading], variable: Variable) -> list[Reading]:
    """One reading for each array that may be meant, by the key and by the manual's conventions."""
    asked = [(k, x.axes) for k, x in enumerate(variable.spans) if x.given]
    found = [x for x in found if all(x.spans[k].axes == axes for k, axes in asked)] or found
    found = [x for x in found if not x.shared or _contests(x, len(variable.array.shape))] or found
    found = [x for x in found if x.size("antenna") > 1] or found
    # A list of channel matrices takes a name even if it has one element, and one of users only one.
    start = max((x.start for x in found if x.lists_matrices()), default=0)
    users = found[0].names[start - 1 :] in (_USERS, (*_USERS, "sample"))
    found = [x for x in found if x.start == start or (x.start > start and not users)]
    long = [[y for y in zip(x.shape, x.names, strict=True) if y[0] > 1] for x in found]
    return [x for k, x in enumerate(found) if long[k] not in long[:k]]


def _warn_if_lacking(reading: Reading, variable: Variable, subject: str) -> None:
    """Warn of a single antenna, and of a name that has only axes which MATLAB makes up."""
    end = reading.start + len(variable.array.shape)
    if not all(span.given for span in variable.spans):  # then a column's second axis is one, too
        end = max((k + 1 for k, size in enumerate(reading.shape) if size > 1), default=0)
    lacking = {*reading.names[end:]} - {*reading.names[:end]}
    if lacking := lacking | ({"antenna"} if reading.size("antenna") == 1 else set()):
        warnings.warn(
            f"{subject}, which leaves no axis longer than 1 for {' or '.join(sorted(lacking))}. So "
            f"`axes` gives {reading}. If one axis holds two of those, reshape it and save it: in "
            "MATLAB, reshape(H, 2, 3, []) splits a first axis of 6 into 2, the faster, and 3.",
            stacklevel=4,
        )


def chosen(variable: Variable, names: Sequence[str] | None) -> Reading:
    """The one reading that fits a variable and the names of its axes."""
    array, name = variable.array, variable.name or "its array"
    cells = "".join(f"{x.axes} cells of " for x in variable.spans if not x.struct)
    subject = f"{name} is {array.kind}, of shape {cells}{array.shape}{array.labels}"
    if 0 in array.shape:
        raise FileProblem(f"{subject}, and so empty.")
    found = list(_readings(variable, tuple(names))) if names else []
    if not found:
        raise FileProblem(
            f"{subject}. With `axes`, name those that are longer than 1, {variable.long}, or else "
            "all, in that order. An axis is antenna at the receiver, stream at the transmitters, "
            "sample for drops, times or carriers, and part for real and imaginary parts."
        )
    if "part" in found[0].names:
        found = [x for x in found if array.kind == "real" and x.size("part") == 2]
    if not found:
        raise FileProblem(f"{subject}, but part in `axes` needs a real array with an axis of 2.")
    if len(found := _remaining(found, variable)) > 1:
        shown = (f'"{variable.key(x.spans)}" reads it as {x.shape}, and gives {x}' for x in found)
        raise FileProblem(
            f"`axes` fits {name} in {len(found)} ways, because an axis of size 1 may or "
            f"may not have a name. Choose one with `key`: {'; '.join(shown)}."
        )
    if array.matlab:
        _warn_if_lacking(found[0], variable, subject)
    return found[0]
