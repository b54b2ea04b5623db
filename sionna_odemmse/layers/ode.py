"""The two continuous-time detectors."""

import dataclasses
from typing import Any, Self

import keras
import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.mapping import Constellation

from .. import circuit as circuits
from .. import schedules
from ..backend import ops
from ..backend.ops import Tensor
from ..backend.registry import PACKAGE
from ..circuit import Circuit
from ..circuit.analog import AnalogNoise
from ..circuit.readout import LinearHardware, Readout, SaturatingHardware
from ..core.system import System
from ..kernels.job import Job
from ..schedules import ExponentialSchedule, InverseSchedule, Schedule
from ..soft.equalize import Result
from ..solvers.flow_exact import ExactFlow, Flow
from ..solvers.flow_stepped import SteppedFlow
from ..solvers.problem import for_vectors
from ..utils import checks
from . import draws, flow_jobs, portable
from .dispatch import Inputs
from .linear import LinearBase, linear_job, starts_at_matched_filter
from .portable import Detection

keras.saving.register_keras_serializable(PACKAGE)(InverseSchedule)
keras.saving.register_keras_serializable(PACKAGE)(ExponentialSchedule)

_PAPER_SCHEDULE = InverseSchedule(alpha=10.0)


class _FlowDetector(LinearBase):
    schedule: Schedule | None = None

    def __init__(
        self,
        *args: Any,
        t: float | None,
        solver: str,
        step_size: float | None,
        max_iter: int,
        init: str,
        analog_noise: float,
        circuit: Circuit | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.t = None if t is None else checks.non_negative("t", t)
        self.solver = checks.choice("solver", solver, ("exact", "euler", "rk4"))
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        if solver == "exact" and step_size is not None:
            raise ValueError(
                f'`step_size` is {step_size}, but solver="exact" takes no steps. Set '
                'solver="euler" or "rk4", or leave `step_size` out.'
            )
        self.max_iter = checks.integer("max_iter", max_iter)
        self.init, self._from_matched_filter = init, starts_at_matched_filter(init)
        self.analog_noise = checks.non_negative("analog_noise", analog_noise)
        self.circuit = None if circuit is None else circuits.checked(circuit)
        self._draws = self.analog_noise > 0 or circuits.is_random(circuit)
        if (
            circuit is not None
            and circuit.saturation == "constellation"
            and self.constellation is None
        ):
            raise ValueError(
                '`circuit` has saturation="constellation", so the layer needs '
                "`num_bits_per_symbol` or `constellation`."
            )

    def _flow(self) -> Flow:
        return Flow(self.t, self.eta, self.schedule, self._from_matched_filter)

    def _solver(self, system: System | None = None) -> ExactFlow | SteppedFlow:
        if self.solver == "exact":
            return ExactFlow(self._flow())
        return SteppedFlow(self._flow(), self.solver, self.step_size, self.max_iter)

    def _iteration_limit(self) -> int | None:
        return self.max_iter if self.t is None and self.solver != "exact" else None

    @property
    def _saturates(self) -> bool:
        return self.circuit is not None and self.circuit.saturation is not None

    def _job(self, n: int, m: int) -> Job | None:
        solver, ideal = self._solver(), circuits.is_ideal(self.circuit)
        mmse = solver.settles and solver.regularisation.is_mmse
        if self._saturates or (ideal and not self._wants_exact(n, not solver.direct, mmse)):
            return None
        detector, settings = flow_jobs.for_flow(solver)
        if self.analog_noise or not ideal:
            hardware = flow_jobs.for_circuit(solver.flow, self.circuit, self.analog_noise)
            settings = {**settings, **hardware, "in_circuit": True}
        return linear_job(detector, solver.regularisation, **settings)

    def _extras(self, given: Inputs) -> Inputs:
        """A saturating flow has no kernel, and draws as it steps."""
        if not self._draws or self._saturates:
            return {}
        return draws.for_call(given, self.circuit or Circuit(), self.analog_noise > 0)

    def _analog(self, system: System) -> AnalogNoise:
        return AnalogNoise(self._flow(), system, self.analog_noise, draws.source(system))

    def _hardware(
        self, system: System, settles: bool
    ) -> LinearHardware | SaturatingHardware | None:
        circuit = self.circuit
        if circuit is None or circuits.is_ideal(circuit):
            return None
        common = (
            system,
            circuit,
            self._solver(system),
            self.analog_noise,
            draws.source(system),
            settles,
        )
        if circuit.saturation is None:
            return LinearHardware(*common)
        if system.prior is not None:
            raise ValueError(
                "`prior` cannot be used with a `circuit` that has `saturation`: its state "
                "is then no symbol, but its deviation from the prior. Leave one of them out."
            )
        dtype, number = system.noise.dtype, not isinstance(circuit.saturation, str)
        limit = outermost = ops.constant(circuit.saturation if number else 0, dtype)
        if self.constellation is not None:
            outermost = ops.max(ops.abs(self._demapping.alphabet(dtype).values))
        limit = limit if number else outermost
        return SaturatingHardware(*common, limit=limit, outermost=outermost, max_iter=self.max_iter)

    def _read(self, system: System) -> Readout | None:
        hardware = self._hardware(system, self.t is None)
        return None if hardware is None else hardware.read()

    def _check_report(self, report: Tensor) -> None:
        if self.circuit is not None and ops.is_eager():
            self._warn_if_unstable(report[..., 0])

    def _warn_if_unstable(self, iterations: Tensor) -> None:
        if ops.is_eager() and self.t is None and ops.any(iterations < 0):
            self._warn_once(
                "unstable",
                "`circuit` is unstable on some channels. They never settle, and so give NaN; "
                "without random errors, `convergence(...).stable` shows the same ones.",
            )

    def _detect(self, system: System) -> Detection:
        if (found := self._read(system)) is None:
            return super()._detect(system)
        iterations = found.iterations[:, None]
        return Detection(
            found.x_hat, found.no_eff, found.x, iterations, found.converged, found.exists
        )

    def _equalize(self, system: System) -> Result:
        solution, quality = super()._equalize(system)
        if self.analog_noise:
            analog = self._analog(system)
            solution = solution._replace(x=solution.x + analog.sample(self.t))
            quality = quality._replace(variance=quality.variance + analog.variance(self.t))
        return Result(solution, quality)

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        if (found := self._read(system)) is not None:
            self._warn_if_unstable(found.iterations)
            return found.x, found.exists
        x, stable = super()._estimate(system)
        return x + self._analog(system).sample(self.t) if self.analog_noise else x, stable

    @ops.entry_point
    def trajectory(
        self,
        y: Any,
        h: Any = None,
        s: Any = None,
        prior: Any = None,
        *,
        no: Any = None,
        times: ArrayLike | None = None,
    ) -> Tensor:
        """The state at each of `times`, [len(times), ..., n].

        `times` may be left out when `t` and `step_size` are set, and is then every step.
        """
        ascending, order = np.unique(self._times(times), return_inverse=True)
        system = self._system(self._inputs(y, h, s, no, prior))
        if (hardware := self._hardware(system, settles=False)) is not None:
            states, stable = hardware.at_times(ascending)
        else:
            solver = self._solver(system)
            problem = for_vectors(solver.matrix(system), system.matched)
            states, stable = solver.at_times(problem, ascending)
            if self.analog_noise:
                states = states + self._analog(system).path(ascending.tolist())
        return portable.states(system, ops.gather(states, order), stable)

    def _times(self, times: ArrayLike | None) -> np.ndarray:
        if times is None:
            if self.t is None or self.step_size is None:
                raise ValueError(
                    "`times` is needed, such as times=[0.0, 0.1, 1.0], unless the layer has both "
                    "`t` and `step_size`."
                )
            steps = np.ceil(self.t / self.step_size - 1e-9)
            return np.minimum(np.arange(steps + 1) * self.step_size, self.t)
        array = checks.non_negative_array("times", times)
        if array.ndim != 1 or array.size == 0:
            raise ValueError(f"`times` must be a list of times, but got shape {array.shape}.")
        return array

    def _options(self) -> dict[str, Any]:
        names = ("t", "solver", "step_size", "max_iter", "init", "analog_noise")
        own = {name: getattr(self, name) for name in names}
        circuit = None if self.circuit is None else dataclasses.asdict(self.circuit)
        return {**super()._options(), **own, "circuit": circuit}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        circuit = config.get("circuit")
        return super().from_config({**config, "circuit": circuit and Circuit(**circuit)})


@keras.saving.register_keras_serializable(PACKAGE)
class ODEMMSEDetector(_FlowDetector):
    """The state of the gradient flow dx/dt = Hᴴy − (HᴴH + ηI)·x, as an analog circuit has it.

    The positional arguments, the inputs and the outputs are those of Sionna's
    ``LinearDetector``; see `Detector`.

    Parameters
    ----------
    t : float or None
        The read-out time. None: once the flow has settled.
    eta : float or None
        The regularisation η. None: the noise variance, which settles at the MMSE estimate.
    solver : "exact" | "euler" | "rk4"
    step_size : float or None
        The step of "euler" and "rk4". None: a stable one, for each channel.
    max_iter : int
        The most steps, unless `t` and `step_size` fix their number.
    init : "matched_filter" | "zeros"
    analog_noise : float
        The intensity a of the circuit's own noise √a·dW, drawn from Sionna's generator.
    circuit : Circuit or None
        Finite precision, device errors and saturation. The soft output is then always exact.
    soft_output : "auto" | "exact" | "fast"
        How `no_eff` is found: exactly in O(n³), approximately in O(n²), or by whichever suits.
    """

    def __init__(
        self,
        output: str = "bit",
        demapping_method: str = "app",
        constellation_type: str | None = "qam",
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        t: float | None = None,
        eta: float | None = None,
        solver: str = "exact",
        step_size: float | None = None,
        max_iter: int = 20000,
        init: str = "matched_filter",
        analog_noise: float = 0.0,
        circuit: Circuit | None = None,
        soft_output: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, t=t, eta=eta, solver=solver, step_size=step_size,
            max_iter=max_iter, init=init, analog_noise=analog_noise, soft_output=soft_output,
            circuit=circuit, **kwargs,
        )  # fmt: skip


@keras.saving.register_keras_serializable(PACKAGE)
class TODEMMSEDetector(_FlowDetector):
    """ODE-MMSE with a regularisation η(t) that starts large, and so settles sooner.

    The arguments are those of `ODEMMSEDetector`, with `schedule` in place of `eta`.

    Parameters
    ----------
    schedule : Schedule
        `InverseSchedule`, `ExponentialSchedule` or a subclass of `Schedule`.
    """

    def __init__(
        self,
        output: str = "bit",
        demapping_method: str = "app",
        constellation_type: str | None = "qam",
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        t: float | None = None,
        schedule: Schedule = _PAPER_SCHEDULE,
        solver: str = "exact",
        step_size: float | None = None,
        max_iter: int = 20000,
        init: str = "matched_filter",
        analog_noise: float = 0.0,
        circuit: Circuit | None = None,
        soft_output: str = "auto",
        **kwargs: Any,
    ) -> None:
        if "eta" in kwargs:
            raise TypeError("TODEMMSEDetector has no argument `eta`: its `schedule` sets η(t).")
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, t=t, eta=None, solver=solver, step_size=step_size,
            max_iter=max_iter, init=init, analog_noise=analog_noise, soft_output=soft_output,
            circuit=circuit, **kwargs,
        )  # fmt: skip
        self.schedule = schedules.checked(schedule)

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        del options["eta"]
        return {**options, "schedule": keras.saving.serialize_keras_object(self.schedule)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        schedule = keras.saving.deserialize_keras_object(config["schedule"])
        return super().from_config({**config, "schedule": schedule})
