"""The plan of a call: all that is decided before either path runs, and that both then read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ...kernels import job as jobs
from .demapping import Demapping


class Method(NamedTuple):
    """What a layer's own arguments ask for, at one size of channel."""

    solver: Any  # the method on tensors
    make_job: Callable[[], jobs.Job] | None  # the same method for the kernel, if that has it
    soft_output: str = "exact"  # or "fast": how a linear layer finds `no_eff`
    straight: bool = False  # whether no loop and no index of the solver depends on the data


class Plan(NamedTuple):
    """How one call runs."""

    solver: Any
    soft_output: str
    straight: bool
    job: jobs.Job | None  # None: the portable path alone
    result: str  # what the path returns: "bit", "symbol" or "equalized"


def fits_kernel(streams: int) -> bool:
    """Whether the kernel has room for this many streams."""
    return streams <= jobs.MAX_STREAMS


def make(
    method: Method, streams: int, output: str, demapping: Demapping | None, can_demap_later: bool
) -> Plan:
    """Decide whether the kernel serves a call, and how far it goes.

    The kernel demaps only QAM and PAM. For another constellation it equalizes, if the layer
    `can_demap_later` from x_hat and no_eff alone.
    """
    job = None
    if method.make_job is not None and fits_kernel(streams) and jobs.enabled():
        job = replace(method.make_job(), for_llrs=output != "equalized")
        if demapping is not None and demapping.has_levels:
            job = demapping.added_to(job)
        elif demapping is not None:
            job, output = (job, "equalized") if can_demap_later else (None, output)
    return Plan(
        solver=method.solver,
        soft_output=method.soft_output,
        straight=method.straight,
        job=job,
        result=output,
    )
