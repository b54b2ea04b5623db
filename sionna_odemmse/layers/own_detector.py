"""The public base for any detector of one's own."""

import math
from typing import Any, NamedTuple

from sionna.phy.mapping import Constellation

from ..backend import ops
from ..backend.ops import Tensor
from ..core.cost import Cost
from ..core.padding import NO_CHANCE
from ..core.system import Detection, System, negligible, raised
from ..solvers.mixture import SETTLED
from ..utils.checks import Precision
from .calls.plan import CallPlan
from .interface.arguments import BitsPerSymbol, ConstellationType, DemappingMethod, Output
from .own import OwnBase, Run, checked, unit_of

_FINEST = 1024  # the points by which convergence is judged, if a layer has no constellation


class WhitenedSystem(NamedTuple):
    """The model y = Hs + w with white noise, for C channels with K vectors each.

    `Detector.detect` gets it. Its parts have the caller's unit of power, unless the largest of σ²
    and G's entries lies outside 1e-4 to 1e6. They are then scaled so that this is 1.

    Parameters
    ----------
    y : [C, K, m], complex
        The received vectors, as rows.
    h : [C, m, n], complex
        The channels.
    gram : [C, n, n], complex
        G = HᴴH.
    matched : [C, K, n], complex
        b = Hᴴy, as rows.
    no : [C], real
        The noise variance σ². It is never 0, so that G + σ²I is definite despite rounding.
    points : [num_points], complex, or None
        The constellation in Sionna's order, if the layer has one. With a modulation for each stream
        it is [n, num_points], and a smaller constellation repeats each of its points equally often.

    Examples
    --------
    >>> from sionna_odemmse import Detector
    >>> class Curious(Detector):
    ...     def detect(self, system):
    ...         print(tuple(system.gram.shape), round(float(system.no[0]), 3))
    ...         return system.matched, system.no[:, None, None]
    >>> x_hat, no_eff = Curious("equalized")([[1.0], [2.0]], [[1.0]], no=0.1)
    (1, 1, 1) 0.1
    """

    y: Tensor
    h: Tensor
    gram: Tensor
    matched: Tensor
    no: Tensor
    points: Tensor | None


def _view(system: System) -> WhitenedSystem:
    """The user's view of a system.

    A bad sample becomes one on which no plain code divides by 0 or meets a singular matrix.
    """
    unit, usable, dtype = unit_of(system), ops.any(system.valid, -1), system.gram.dtype
    root, identity = ops.sqrt(unit / system.scale), ops.eye(system.streams, dtype=dtype)
    stand_in = ops.eye(max(system.antennas, system.streams), dtype=dtype)
    stand_in = stand_in[: system.antennas, : system.streams]
    least = system.rounding * system.reference_power + negligible(unit)

    def scaled(x: Tensor, factor: Tensor, good: Tensor, other: Tensor) -> Tensor:
        return ops.where(ops.lead(good, x), ops.times(x, factor[:, None, None]), other)

    return WhitenedSystem(
        y=scaled(system.received, root, system.valid, stand_in[:, 0]),
        h=scaled(system.channel, root, usable, stand_in),
        gram=scaled(system.gram, unit, usable, identity),
        matched=scaled(system.matched, unit, system.valid, identity[0]),
        no=raised(system.noise, least) * unit,
        points=None if system.alphabet is None else system.alphabet.points(),
    )


class Detector(OwnBase):
    """The base of a detector of your own, which defines the one method `detect`.

    The layer whitens, broadcasts, checks and demaps as the package's own do. It takes no `prior`.
    Each further argument of your constructor is saved, if you keep it in an attribute of its name.

    Parameters
    ----------
    {shared_arguments}
    num_iter : int
        The number of steps, for a method that has any.
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import Detector, ops
    >>> class MatchedFilter(Detector):
    ...     def detect(self, system):
    ...         power = ops.real(ops.diagonal(system.gram))[:, None]
    ...         crosstalk = ops.sum(ops.abs2(system.gram), -1)[:, None] / power - power
    ...         no_eff = (system.no[:, None, None] + crosstalk) / power
    ...         return ops.times(system.matched, 1 / power), no_eff
    >>> tuple(MatchedFilter("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    """

    _linear = False

    def __init__(
        self,
        output: Output = "bit",
        demapping_method: DemappingMethod = "app",
        constellation_type: ConstellationType | None = "qam",
        num_bits_per_symbol: BitsPerSymbol = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        num_iter: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, num_iter=num_iter, **kwargs,
        )  # fmt: skip

    def detect(self, system: WhitenedSystem) -> Any:
        """Detect the symbols of a whitened system. This is the method that you write.

        It may first yield its raw estimates [C, K, n], at the start and after every step. They are
        the `trajectory`, and the last is the `estimate`.

        Parameters
        ----------
        system : WhitenedSystem
            Its `y`, `h`, `gram`, `matched`, `no` and `points`, in the layer's precision.

        Returns
        -------
        x_hat, no_eff : [C, K, n], complex and real
            The unbiased estimates and their error variances. `no_eff` may have 1 for K or n.
        logits : [C, K, n, num_points], real
            In place of those two: the points' log-probabilities, up to a constant for each symbol.
        """
        raise NotImplementedError(f"{type(self).__name__} must define the method detect(system).")

    def _plan(self, streams: int, antennas: int) -> CallPlan:
        return CallPlan(self.detect)

    def _check_shapes(self, y: Any, h: Any, s: Any, no: Any, prior: Any) -> tuple[Any, ...]:
        if prior is not None:
            raise ValueError(
                f"`prior` is not supported by {type(self).__name__}, or any other subclass of "
                "Detector. Leave it out, or take a SolverDetector or OAMPDetector."
            )
        return super()._check_shapes(y, h, s, no, prior)

    def _read(self, system: System, run: Run) -> tuple[Tensor, Tensor, Tensor | None]:
        """The x_hat, no_eff and any logits of a run. A silent stream's say nothing."""
        what, like = f"that {type(self).__name__}.detect returns", system.matched
        active, unknown = system.active[:, None], 1 / negligible(like)
        if isinstance(run.result, tuple | list) and len(run.result) == 2:
            x_hat, no_eff = checked(run.result[0], like, f"The x_hat {what}"), run.result[1]
            # Along the vectors and the streams, it may have the size 1.
            sizes = (*getattr(no_eff, "shape", ()), 0, 0, 0)
            vectors, streams = (slice(1 if x == 1 else None) for x in sizes[1:3])
            no_eff = checked(no_eff, ops.real(like[:, vectors, streams]), f"The no_eff {what}")
            no_eff = no_eff + ops.zeros_like(system.power[:, None])
            no_eff = ops.keep(no_eff >= 0, no_eff + (4 * ops.epsilon(like)) ** 2, math.nan)
            return ops.keep(active, x_hat), ops.keep(active, no_eff, unknown), None
        if system.alphabet is None or self._output == "equalized":
            raise ValueError(
                f'For the `output` "equalized", the result {what} must be a pair (x_hat, no_eff). '
                'Logits serve only "bit" and "symbol".'
            )
        points = system.alphabet.points()
        logits = checked(
            run.result,
            ops.real(like)[..., None] + ops.real(points),
            f"Unless it is a pair (x_hat, no_eff), the result {what}",
            "[C, K, n, num_points]",
        )
        logits = ops.log_softmax(ops.keep(active, logits))
        mean = ops.sum(ops.times(points, ops.exp(logits)), -1)
        no_eff = unknown * ops.ones_like(system.power[:, None])
        return mean, no_eff, ops.maximum(logits, NO_CHANCE)[..., None, :]

    def _detect(self, system: System, plan: CallPlan) -> Detection:
        run = self._run_own(plan.solver, (_view(system),), system.matched)
        x_hat, no_eff, logits = self._read(system, run)
        states = [ops.keep(system.active[:, None], x) for x in run.states or [x_hat]]
        points = _FINEST if self._demapping is None else self._demapping.num_points
        converged = ops.max(ops.abs2(states[-1] - states[0]), -1) < SETTLED / points
        iterations = ops.fill(ops.dims(system.valid), run.steps)
        return Detection(x_hat, no_eff, states[-1], iterations, converged, system.all_true, logits)

    def _iterates(self, system: System) -> list[Tensor]:
        run = self._run_own(self.detect, (_view(system),), system.matched, whole=True)
        return run.states or [self._read(system, run)[0]]

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        return self._iterates(system)[-1], system.all_true

    def _cost(self, n: int, m: int, steps: float | None) -> Cost:
        return self._own_cost(n, m, steps)
