"""The linear solvers as jobs for the kernel."""

import functools
import math
from typing import Any

import numpy as np

from ... import circuit as circuits
from ...circuit import AnyCircuit, Circuit, OpticalCircuit
from ...kernels.job import Job
from ...schedules import is_frozen, pieces, quadrature
from ...solvers import flow_stepped
from ...solvers.flow_exact import ExactFlow, Flow
from ...solvers.flow_stepped import SteppedFlow
from ...solvers.problem import Regularisation

Settings = dict[str, Any]


def linear(kernel: str, eta: Regularisation, **settings: Any) -> Job:
    """The job of any linear solver, from its regularisation and its kernel's own settings."""
    fixed = (eta.eta or 0.0) + (eta.extra if eta.extra >= 1e-60 else 0.0)
    return Job.of(kernel, eta=fixed, eta_per_noise=float(eta.eta is None), **settings)


def flow(
    solver: ExactFlow | SteppedFlow, circuit: AnyCircuit, analog_noise: float, epsilon: float
) -> Job:
    """The job of ODE-MMSE or tODE-MMSE, in a layer with this machine epsilon."""
    if isinstance(circuit, OpticalCircuit):
        kernel = "optics"
    elif isinstance(solver, SteppedFlow):
        kernel = "flow_stepped"
    else:
        kernel = "cholesky" if solver.settles else "flow_exact"
    make = _remembered if is_frozen(solver.flow.schedule) else _settings
    return linear(kernel, solver.regularisation, **make(solver, circuit, analog_noise, epsilon))


def _settings(
    solver: ExactFlow | SteppedFlow, circuit: AnyCircuit, analog_noise: float, epsilon: float
) -> Settings:
    if isinstance(circuit, OpticalCircuit):
        return _of_optics(solver, circuit, analog_noise, epsilon)
    if analog_noise or not circuits.is_ideal(circuit):
        return _of_solver(solver) | _of_circuit(solver.flow, circuit, analog_noise)
    return _of_solver(solver)


_remembered = functools.lru_cache(maxsize=16)(_settings)


def _of_flow(flow: Flow) -> Settings:
    return {
        "settles": flow.settles,
        "t": flow.t or 0.0,
        "from_matched_filter": flow.from_matched_filter,
    }


def _of_solver(solver: ExactFlow | SteppedFlow) -> Settings:
    flow = solver.flow
    if flow.t is None and isinstance(solver, ExactFlow):
        return {"settles": True, "precondition": True}
    settings = _of_flow(flow) | {"definite": True}
    if isinstance(solver, SteppedFlow):
        return settings | _steps(solver)
    transient = float(flow.transient(np.array([flow.t]))[0])
    return settings | {"transient": transient, "response": _response(flow, 1)}


def _response(flow: Flow, power: int) -> np.ndarray | int:
    """The schedule's table, for states or with `power` 2 for variances; 0 if none is needed."""
    rule = flow.rule(0.0, flow.t) if flow.t else None
    if rule is None or flow.t is None:
        return 0
    return quadrature.as_polynomials(rule.lag / flow.t, rule.weight / flow.t, power * rule.decay)


def _steps(solver: SteppedFlow) -> Settings:
    t, step = solver.flow.t, solver.step_size
    settings: Settings = {
        "rk4": solver.scheme == "rk4",
        "stable": flow_stepped.STABLE[solver.scheme],
        "settling": flow_stepped.SETTLING[solver.scheme],
        "step_size": step or 0.0,
        "steps": solver.max_iter,
        "least_steps": min(flow_stepped.MIN_STEPS, solver.max_iter),
        "last_share": 1.0,
        "end": math.inf if t is None else t,
    }
    if t is not None and step is not None:
        settings["steps"] = whole = math.floor(t / step + flow_stepped.SNAP)
        if (rest := t / step - whole) > flow_stepped.SNAP:
            settings.update(steps=whole + 1, last_share=rest)
    if solver.flow.schedule is not None:
        times, integrals = solver.schedule_table(None if t is None else np.array([t]))
        slopes = np.append(np.diff(integrals) / np.diff(times), 0)
        settings.update(knots=len(times), schedule=np.stack([times, integrals, slopes]))
    return settings


def _of_circuit(flow: Flow, circuit: Circuit, analog_noise: float) -> Settings:
    """The further settings of `kernels/common/circuit.py`."""
    ideal, stores_channel = circuits.is_ideal(circuit), circuit.stores == "channel"
    bits = {name: getattr(circuit, f"{name}_bits") for name in ("weight", "input", "output")}
    return {
        **{f"{name}_levels": 0 if x is None else circuits.levels(x) for name, x in bits.items()},
        "in_circuit": True,
        "ideal": ideal,
        "stores_channel": stores_channel,
        "definite": ideal or stores_channel,
        "can_be_unstable": circuits.can_be_unstable(circuit),
        "relative_error": circuit.relative_error,
        "weight_error": circuit.weight_error,
        "analog_noise": analog_noise,
        "noise_response": _response(flow, 2) if analog_noise else 0,
    }


def _of_optics(
    solver: ExactFlow | SteppedFlow, circuit: OpticalCircuit, analog_noise: float, epsilon: float
) -> Settings:
    """The settings of `kernels/detectors/optics.py`."""
    flow, stepped = solver.flow, isinstance(solver, SteppedFlow)
    converters = Circuit(input_bits=circuit.input_bits, output_bits=circuit.output_bits)
    common = _of_flow(flow) | _of_circuit(flow, converters, 0.0)
    settings = common | {
        "ideal": False,
        "analog_noise": analog_noise,
        "stepped": stepped,
        "coupler_error": circuit.coupler_error,
        "phase_error": circuit.phase_error,
        "phase_step": 2 * math.pi / 2**circuit.phase_bits if circuit.phase_bits else 0.0,
        "bypass": 10 ** (circuit.loss_db / 20),
        "corrected": circuit.corrected,
        "depth": 0,
        "terms": 1,
    }
    for name, power, needed in (("pieces", 1, not stepped), ("noise_pieces", 2, analog_noise)):
        if needed and flow.t is not None:
            kept, weight = pieces.transient_decay(flow.schedule, 0.0, flow.t, power, epsilon)
            table = pieces.as_table(weight)
            depth = max(settings["depth"], len(weight) - 1)
            settings.update({name: table}, kept=kept, depth=depth, terms=int(table[2]))
    return settings | (_steps(solver) if isinstance(solver, SteppedFlow) else {})
