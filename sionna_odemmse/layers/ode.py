"""The two continuous-time detectors."""

import warnings
from typing import Any, Literal, Self

import keras
import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.mapping import Constellation

from .. import circuit as circuits
from .. import schedules
from ..backend import ops
from ..backend.ops import Tensor
from ..backend.registry import PACKAGE
from ..circuit import Circuit, OpticalCircuit, draws, readout
from ..circuit.analog import AnalogNoise
from ..core import cost
from ..core.cost import Cost, UnknownCost
from ..core.precision import Verdict, judge
from ..core.system import Detection, System
from ..kernels.job import Job
from ..schedules import ExponentialSchedule, InverseSchedule, Schedule
from ..soft.equalize import SoftOutput, equalize
from ..solvers.flow_exact import ExactFlow, Flow
from ..solvers.flow_stepped import SteppedFlow
from ..solvers.problem import for_vectors
from ..utils import checks
from ..utils.checks import MAX_STEPS, Init, Precision
from .calls import jobs
from .calls.dispatch import Inputs
from .calls.plan import CallPlan
from .interface.arguments import (
    BitsPerSymbol,
    ConstellationType,
    DemappingMethod,
    Output,
    option,
)
from .interface.docstrings import completed
from .linear import LinearBase, detection

keras.saving.register_keras_serializable(PACKAGE)(InverseSchedule)
keras.saving.register_keras_serializable(PACKAGE)(ExponentialSchedule)

Solver = Literal["exact", "euler", "rk4"]

_PAPER_SCHEDULE = InverseSchedule(alpha=10.0)


class _FlowDetector(LinearBase):
    """The base of the two detectors that read the state of a gradient flow."""

    schedule: Schedule | None = None

    def __init__(
        self,
        *args: Any,
        t: float | None,
        solver: Solver,
        step_size: float | None,
        max_iter: int,
        init: Init,
        analog_noise: float,
        circuit: Circuit | OpticalCircuit | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.t = None if t is None else checks.non_negative("t", t)
        self.solver = option("solver", solver, Solver)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        if solver == "exact" and step_size is not None:
            raise ValueError(
                f'`step_size` is {step_size}, but solver="exact" takes no steps. Set '
                'solver="euler" or "rk4", or leave `step_size` out.'
            )
        self._check_span("t", self.t)
        self.max_iter = checks.integer("max_iter", max_iter)
        self.init = option("init", init, Init)
        self.analog_noise = checks.non_negative("analog_noise", analog_noise)
        self.circuit = None if circuit is None else circuits.checked(circuit)
        if self._needs_exact and self.soft_output == "diagonal":
            raise ValueError(
                '`soft_output` "diagonal" is not supported with an imperfect `circuit`, whose soft '
                "output is exact. Leave one of them out."
            )
        if self._saturates and checks.unequal(self._stream_bits):
            raise ValueError(
                "`circuit` has a `saturation`, which is one limit for all streams, and so does not "
                "suit a `num_bits_per_symbol` for each. Leave one of them out."
            )
        if circuit and circuit.saturation == "constellation" and self.constellation is None:
            raise ValueError(
                '`circuit` has saturation="constellation", so the layer needs '
                "`num_bits_per_symbol` or `constellation`."
            )

    def _twin(self, name: str, value: Any, **others: Any) -> Any:
        """`solver` and `step_size` may come in either order, and the step rests while unused."""
        if (value if name == "solver" else self.solver) != "exact":
            return super()._twin(name, value)
        if name != "step_size" or value is None:
            return super()._twin(name, value, step_size=None)
        found = super()._twin(name, value, solver="euler")
        warnings.warn('`step_size` has no effect until `solver` is "euler" or "rk4".', stacklevel=3)
        return found

    def _check_span(self, name: str, t: float | None) -> None:
        """Refuse a time that takes too many steps of the given size."""
        if self.solver != "exact" and t and self.step_size and t > MAX_STEPS * self.step_size:
            raise ValueError(
                f"`{name}` reaches {t:g}, which takes {t / self.step_size:.3g} steps, but the "
                f'limit is {MAX_STEPS:,}. Take a larger `step_size`, or solver="exact".'
            )

    @property
    def _most_steps(self) -> int:
        return min(self.max_iter, MAX_STEPS)

    @property
    def _needs_exact(self) -> bool:
        return not circuits.is_ideal(self.circuit)

    @property
    def _draws(self) -> bool:
        return self.analog_noise > 0 or circuits.is_random(self.circuit)

    @property
    def _saturates(self) -> bool:
        return self.circuit is not None and self.circuit.saturation is not None

    @property
    def _is_plain_data(self) -> bool:
        return super()._is_plain_data and schedules.is_frozen(self.schedule)

    def _solver(self) -> ExactFlow | SteppedFlow:
        flow = Flow(self.t, self.eta, self.schedule, self.init == "matched_filter")
        if self.solver == "exact":
            return ExactFlow(flow)
        return SteppedFlow(flow, self.solver, self.step_size, self._most_steps)

    def _job(self, solver: ExactFlow | SteppedFlow, streams: int, antennas: int) -> Job | None:
        circuit, epsilon = circuits.effective(self.circuit), float(np.finfo(self.dtype).eps)
        if self._saturates or not circuit.read_back:
            return None
        return jobs.flow(solver, circuit, self.analog_noise, epsilon)

    @property
    def _has_fixed_control_flow(self) -> bool:
        return self.solver == "exact" and circuits.is_ideal(self.circuit)

    def _solver_cost(self, n: int, m: int, steps: float | None) -> Cost:
        ideal = circuits.is_ideal(self.circuit) and not self.analog_noise
        if self.solver == "exact" and ideal and self.t is None:
            return cost.direct_solve(n)
        if self.solver == "exact" and not (ideal and steps):  # Given steps are Euler's.
            raise UnknownCost(
                '`solver` is "exact", which here stands for an analog circuit and takes no steps. '
                'For the cost of a digital one, set solver="euler" or "rk4".'
            )
        fixed = self.t is not None and self.step_size is not None
        steps = self._steps(steps, len(self._times(None)) - 1 if fixed else None)
        slopes, scalings = (4, 5) if self.solver == "rk4" else (1, 1)
        products = max(steps * slopes - (self.init == "zeros"), 0)
        scalings = scalings + (self.schedule is not None) * slopes  # the schedule's decays
        bounds = cost.certain_bounds(n) if self.step_size is None else 0
        return Cost(bounds, 4 * n * n * products + 2 * n * scalings * steps)

    def _iteration_limit(self) -> int | None:
        return self._most_steps if self.t is None and self.solver != "exact" else None

    def _extras(self, given: Inputs) -> Inputs:
        if not self._draws or self._saturates:  # a saturating flow draws as it steps
            return {}
        return draws.for_call(given, circuits.effective(self.circuit), self.analog_noise > 0)

    def _judge(self, system: System) -> tuple[System, Verdict]:
        if not self._saturates:
            return super()._judge(system)
        verdict = judge(system)  # The box takes the place of η.
        if self._draws:  # Its errors drown any rounding, and a second run would draw others.
            verdict = verdict._replace(delicate=~system.all_true)
        return system, verdict

    def _check_iterations(self, iterations: Any) -> None:
        if self.circuit is not None and self.t is None and (ops.to_numpy(iterations) < 0).any():
            self._warn_once(
                "unstable",
                "`circuit` is unstable on some channels. They never settle, and so give NaN; "
                "without random errors, `convergence(...).stable` shows the same ones.",
            )

    def _analog(self, system: System, solver: ExactFlow | SteppedFlow) -> AnalogNoise:
        """The analog noise of an ideal circuit."""
        return AnalogNoise(solver.flow, system, self.analog_noise, draws.source(system))

    def _hardware(self, system: System, solver: Any, settles: bool) -> Any:
        """The simulation of an imperfect circuit."""
        setup = circuits.effective(self.circuit), solver, self.analog_noise, settles
        return readout.hardware(system, readout.Setup(*setup, self._most_steps))

    def _detect(self, system: System, plan: CallPlan) -> Detection:
        if not circuits.is_ideal(self.circuit):
            return self._hardware(system, plan.solver, self.t is None).read()
        result = equalize(system, plan.solver, plan.soft_output)
        if self.analog_noise:
            result = self._analog(system, plan.solver).added_to(result, self.t)
        return detection(result)

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        if not circuits.is_ideal(self.circuit):
            found = self._hardware(system, self._solver(), self.t is None).read()
            if ops.is_eager():
                self._check_iterations(found.iterations)
            return found.estimate, found.stable
        x, stable = super()._estimate(system)
        if self.analog_noise:
            x = x + self._analog(system, self._solver()).at(self.t)[0]
        return x, stable

    @ops.entry_point
    @completed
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
        """The flow's state at several times.

        Parameters
        ----------
        {inputs}
        times : list of float, keyword
            The times, in any order. If the layer has `t` and `step_size`, the default is every
            step.

        Returns
        -------
        x : [len(times), ..., n], complex
            The raw estimates, with NaN for a sample whose input is bad.

        Examples
        --------
        {samples}
        >>> from sionna_odemmse import ODEMMSEDetector
        >>> layer = ODEMMSEDetector("equalized")
        >>> tuple(layer.trajectory(y, h, no=0.1, times=[0.0, 0.1, 1.0]).shape)
        (3, 100, 4)
        """
        ascending, order = np.unique(self._times(times), return_inverse=True)
        solver = self._solver()

        def find(system: System) -> tuple[Tensor, Tensor]:
            if circuits.is_ideal(self.circuit):
                problem = for_vectors(solver.matrix(system), system.matched)
                states, stable = solver.at_times(problem, ascending)
                if self.analog_noise:
                    states = states + self._analog(system, solver).path(ascending.tolist())
            else:
                states, stable = self._hardware(system, solver, settles=False).at_times(ascending)
            return ops.gather(states, order), stable

        return self._states(find, y, h, s, no, prior)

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
        self._check_span("times", array.max())
        return array

    def _options(self) -> dict[str, Any]:
        step_size = None if self.solver == "exact" else self.step_size
        circuit = None if self.circuit is None else circuits.to_settings(self.circuit)
        return super()._options() | {"step_size": step_size, "circuit": circuit}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        circuit = config.get("circuit")
        return super().from_config(
            {**config, "circuit": circuit and circuits.from_settings(circuit)}
        )


class ODEMMSEDetector(_FlowDetector):
    """The state of the gradient flow dx/dt = Hᴴy − (HᴴH + ηI)·x, as an analog circuit has it.

    By default it is the settled state, which is the LMMSE estimate, by a direct solve. The layer
    takes the place of Sionna's `LinearDetector`, whose arguments it has, less the first.

    Parameters
    ----------
    {shared_arguments}
    t : float or None
        The read-out time. None reads the flow once it has settled.
    {eta}
    {flow_arguments}
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import ODEMMSEDetector
    >>> tuple(ODEMMSEDetector("bit", "app", "qam", 4)(y, h, 0.1).shape)
    (100, 4, 4)
    >>> x_hat, no_eff = ODEMMSEDetector("equalized", t=0.2)(y, h, 0.1)
    """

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
        t: float | None = None,
        eta: float | None = None,
        solver: Solver = "exact",
        step_size: float | None = None,
        max_iter: int = 20000,
        init: Init = "matched_filter",
        analog_noise: float = 0.0,
        circuit: Circuit | OpticalCircuit | None = None,
        soft_output: SoftOutput = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation,
            hard_out, precision, device, t=t, eta=eta, solver=solver, step_size=step_size,
            max_iter=max_iter, init=init, analog_noise=analog_noise, soft_output=soft_output,
            circuit=circuit, **kwargs,
        )  # fmt: skip


class TODEMMSEDetector(_FlowDetector):
    """ODE-MMSE with a regularisation η(t) that starts large, and so settles sooner.

    The layer takes the place of Sionna's `LinearDetector`, whose arguments it has, less the first.

    Parameters
    ----------
    {shared_arguments}
    t : float or None
        The read-out time. None reads the flow once it has settled.
    schedule : Schedule
        The regularisation η(t): `InverseSchedule`, `ExponentialSchedule` or a subclass of
        `Schedule`.
    {flow_arguments}
    {soft_output}
    {call}
    {equalized}

    Examples
    --------
    {samples}
    >>> from sionna_odemmse import InverseSchedule, TODEMMSEDetector
    >>> layer = TODEMMSEDetector("bit", "app", "qam", 4, t=0.2, schedule=InverseSchedule(alpha=5.0))
    >>> tuple(layer(y, h, 0.1).shape)
    (100, 4, 4)
    """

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
        t: float | None = None,
        schedule: Schedule = _PAPER_SCHEDULE,
        solver: Solver = "exact",
        step_size: float | None = None,
        max_iter: int = 20000,
        init: Init = "matched_filter",
        analog_noise: float = 0.0,
        circuit: Circuit | OpticalCircuit | None = None,
        soft_output: SoftOutput = "auto",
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
        return super()._options() | {"schedule": keras.saving.serialize_keras_object(self.schedule)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        schedule = keras.saving.deserialize_keras_object(config["schedule"])
        return super().from_config({**config, "schedule": schedule})
