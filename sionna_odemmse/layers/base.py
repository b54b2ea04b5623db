"""The base of the detector layers: what a subclass provides, and what a call does with it."""

import functools
import warnings
from typing import Any

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System
from ..kernels.job import UNCONVERGED, Job
from ..utils import checks
from . import dispatch, portable, reports
from .dispatch import Inputs
from .portable import Detection
from .reports import Convergence
from .signature import Signature


class Detector(Signature):
    """Base of the detectors. A subclass provides `_detect`, `_estimate` and `_options`.

    One whose estimate is not linear in y also sets `_linear = False`.

    Parameters
    ----------
    output : "bit" | "symbol" | "equalized"
        The first two give what Sionna's ``LinearDetector`` gives. "equalized" gives
        ``(x_hat, no_eff)`` like ``lmmse_equalizer``.
    demapping_method, constellation_type, num_bits_per_symbol, constellation, hard_out, precision
        As for ``LinearDetector``.
    device
        Likewise, under Sionna 2. It is not saved.

    Input
    -----
    y : [..., m]
    h : [..., m, n]
    s : [..., m, m] or scalar
        The noise covariance, or its variance.
    prior : [..., n, bits] or [..., n, points], optional
        As for Sionna's ``MMSEPICDetector``: logits if `output` is "symbol", and else LLRs. The
        output is then extrinsic.
    no : broadcastable to [...], keyword
        The noise variance, in place of `s`.
    """

    # The attributes that hold the method's weights. A kernel takes each with one entry for each of
    # its setting `steps`.
    _learned: tuple[str, ...] = ()

    def _detect(self, system: System) -> Detection:
        """The method, on tensors."""
        raise NotImplementedError

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        """The raw estimate [C, K, n], and `stable` [C]."""
        raise NotImplementedError

    def _iteration_limit(self) -> int | None:
        """`max_iter`, if the solver is meant to converge within it."""
        return None

    def _job(self, n: int, m: int) -> Job | None:
        """The same detector as a kernel's job, if there is one for these settings."""
        return None

    def _extras(self, given: Inputs) -> Inputs:
        """The weights and random draws of a call, which reach the method as `System.extras`.

        As inputs, they are the same for the kernel, for the portable path and for a gradient.
        """
        dtype = ops.real_dtype(given["h"].dtype)
        return {name: ops.cast(getattr(self, name), dtype) for name in self._learned}

    def _check_report(self, report: Tensor) -> None:
        """A subclass may warn of what the report of a call shows."""

    @ops.entry_point
    def call(
        self,
        y: Tensor,
        h: Tensor,
        s: Any = None,
        prior: Any = None,
        *,
        no: Any = None,
        precision: str | None = None,
    ) -> Any:
        """Detect. `precision`, as Sionna passes it to an equalizer, is that of `x_hat`."""
        precision = checks.choice("precision", precision or self.precision, ops.COMPLEX)
        given = self._inputs(y, h, s, no, prior, None if self.precision == "double" else precision)
        collected = reports.collector.get()
        job, result_kind = self._plan(given)
        reference = functools.partial(self._portable, result_kind)
        found, report = dispatch.run(
            job, reference, given, reported=collected is not None, raises=collected is None
        )
        if collected is not None:
            collected.append(reports.convergence(report))
        else:
            if reports.any_has_status(report, UNCONVERGED):
                self._warn_of_limit()
            self._check_report(report)

        if self._output == "equalized":
            x_hat, no_eff = (ops.cast(found[k], ops.COMPLEX[precision]) for k in (0, 1))
            return x_hat, ops.real(no_eff)
        if result_kind == "equalized":
            found = self._demapping(found[0], ops.real(found[1]))
        elif result_kind == "symbol":
            found = self._demapping.decide(found)
        return ops.cast(found, self._demapping.spec()[1])

    @ops.entry_point
    def estimate(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The paper's raw, biased estimate x, [..., n]."""
        system = self._system(self._inputs(y, h, s, no, prior))
        x, stable = self._estimate(system)
        return portable.states(system, x[None], stable)[0]

    @ops.entry_point
    def convergence(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Convergence:
        """The iterations that a call spends on each sample, and whether that sample converged."""
        given = self._inputs(y, h, s, no, prior)
        job, result_kind = self._plan(given)
        report = dispatch.run(
            job, functools.partial(self._portable, result_kind), given, reported=True
        )[1]
        self._check_report(report)
        return reports.convergence(report)

    def _inputs(
        self, y: Any, h: Any, s: Any, no: Any, prior: Any, precision: str | None = None
    ) -> Inputs:
        given = self._converted(y, h, s, no, prior, precision)
        return given | self._extras(given)

    def _plan(self, given: Inputs) -> tuple[Job | None, str]:
        """The kernel's job, if there is one, and the kind of its result.

        That is the layer's `output`, except that a kernel only equalizes for a constellation which
        it cannot demap.
        """
        job = self._job(given["h"].shape[-1], given["h"].shape[-2])
        if job is None or self._constellation is None:
            return job, self._output
        with_demapping = self._demapping.added_to(job)
        if with_demapping is None and self._linear and "prior" not in given:
            return job, "equalized"
        return with_demapping, self._output

    def _system(self, given: Inputs) -> System:
        alphabet = self._demapping.alphabet(given["prior"].dtype) if "prior" in given else None
        return portable.system_of(given, alphabet, self._linear)

    def _portable(self, result_kind: str, given: Inputs) -> list[Tensor]:
        """What the kernel gives, on tensors: the result, and the report.

        The result is the bits' output, the logits of an `Alphabet`, or x_hat and no_eff stacked.
        """
        system = self._system(given)
        found = self._detect(system)
        estimates = portable.estimates(system, found, for_llrs=self._output != "equalized")
        if result_kind == "equalized":
            return [portable.equalized(system, estimates), estimates.report]
        result = portable.logits(system, found, estimates, self._demapping)
        if result_kind == "bit":
            result = self._demapping.decide(result, given.get("prior"))
        return [result, estimates.report]

    def _warn_of_limit(self) -> None:
        limit = self._iteration_limit()
        if limit is not None:
            warnings.warn(
                f"{type(self).__name__} reached max_iter={limit} before every sample had "
                "converged. no_eff counts the remaining error; `convergence` shows which samples.",
                RuntimeWarning,
                stacklevel=2,
            )


def has_kernel(detector: Any, streams: int, antennas: int) -> bool:
    """Whether it is one of these layers, and on a CPU runs as a single compiled call."""
    own = isinstance(detector, Detector)
    return own and dispatch.serves(detector._job(streams, antennas), streams)
