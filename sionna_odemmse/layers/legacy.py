"""Lets a sweep that began under an earlier version go on with that version's detectors."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

is_version_0_2 = ContextVar("is_version_0_2", default=False)


@contextlib.contextmanager
def as_in_version_0_2() -> Iterator[None]:
    """A context in which the layers are those of version 0.2, so that a sweep never mixes two.

    "auto" soft output is the fast one for many streams and a given number of steps. And OAMP-Net2
    runs once with the whole prior, so that its output is not extrinsic.
    """
    token = is_version_0_2.set(True)
    try:
        yield
    finally:
        is_version_0_2.reset(token)


def knows_kernel(kernel: str, settles: bool) -> bool:
    """Whether the running version has this kernel of a linear layer. 0.2 had none for steps."""
    stepwise = kernel == "flow_stepped" or not settles
    return not (stepwise and is_version_0_2.get())
