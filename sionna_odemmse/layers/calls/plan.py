"""The plan of a call: all that is decided before either path runs, and that both then read."""

from dataclasses import replace
from typing import Any, NamedTuple

from ...kernels import job as jobs
from .demapping import Demapping


class CallPlan(NamedTuple):
    """How one call runs."""

    solver: Any  # the method on tensors
    job: jobs.Job | None = None  # the same method for the kernel; None: the portable path alone
    soft_output: str = "exact"  # how a linear layer finds `no_eff`
    fixed_control_flow: bool = False  # whether no loop and no index depends on the data
    result: str = "equalized"  # what the path returns: that, "bit" or "symbol"

    def for_output(
        self, output: str, streams: int, demapping: Demapping | None, can_demap_later: bool
    ) -> "CallPlan":
        """This plan for a layer's `output`, with a job only where the kernel serves.

        The kernel demaps only QAM and PAM. For another constellation it equalizes, if the layer
        `can_demap_later` from x_hat and no_eff alone.
        """
        job = None
        if self.job is not None and fits_kernel(streams) and jobs.enabled():
            job = replace(self.job, for_llrs=output != "equalized")
            if demapping is not None and demapping.has_levels:
                job = demapping.added_to(job)
            elif demapping is not None:
                job, output = (job, "equalized") if can_demap_later else (None, output)
        return self._replace(job=job, result=output)


def fits_kernel(streams: int) -> bool:
    """Whether the kernel has room for this many streams."""
    return streams <= jobs.MAX_STREAMS
