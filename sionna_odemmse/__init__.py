"""MIMO detectors for Sionna as Keras layers, and a fast form of its LDPC decoder.

The methods are those of A. Nakai-Kasai and T. Wadayama, *Ordinary Differential Equation-based
MIMO Signal Detection*. The framework is loaded by the first name that needs it, so the command
line, `theory` and saved sweep results start at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .backend import environment as _environment
from .backend import registry as _registry

if TYPE_CHECKING:
    from . import baselines, ops, theory
    from .circuit import Circuit, OpticalCircuit
    from .core.cost import Cost
    from .decoders.ldpc import LDPC5GDecoder
    from .decoders.transport_block import TBDecoder
    from .layers.jacobi_sor import JacobiSORDetector
    from .layers.list_detector import ListDetector
    from .layers.oamp import OAMPDetector
    from .layers.ode import ODEMMSEDetector, TODEMMSEDetector
    from .layers.own_detector import Detector, WhitenedSystem
    from .layers.own_solver import SolverDetector
    from .layers.rkcd import RKCDDetector
    from .links.files import load_channels
    from .links.link import MIMOLink
    from .links.pusch import PUSCHLink
    from .schedules import ExponentialSchedule, InverseSchedule, Schedule
    from .sweeps.reporting.results import SweepResult, load_sweep
    from .sweeps.runner import sweep

__version__ = "0.5.0"

__all__ = [
    "Circuit",
    "Cost",
    "Detector",
    "ExponentialSchedule",
    "InverseSchedule",
    "JacobiSORDetector",
    "LDPC5GDecoder",
    "ListDetector",
    "MIMOLink",
    "OAMPDetector",
    "ODEMMSEDetector",
    "OpticalCircuit",
    "PUSCHLink",
    "RKCDDetector",
    "Schedule",
    "SolverDetector",
    "SweepResult",
    "TBDecoder",
    "TODEMMSEDetector",
    "WhitenedSystem",
    "baselines",
    "load_channels",
    "load_sweep",
    "ops",
    "sweep",
    "theory",
]

_HOMES = {
    **{kind: module for module, kind in _registry.LAYERS.values() if kind in __all__},
    "Detector": "layers.own_detector",
    "WhitenedSystem": "layers.own_detector",
    "SolverDetector": "layers.own_solver",
    "Cost": "core.cost",
    "Circuit": "circuit",
    "OpticalCircuit": "circuit",
    "Schedule": "schedules",
    "InverseSchedule": "schedules",
    "ExponentialSchedule": "schedules",
    "LDPC5GDecoder": "decoders.ldpc",
    "TBDecoder": "decoders.transport_block",
    "MIMOLink": "links.link",
    "PUSCHLink": "links.pusch",
    "SweepResult": "sweeps.reporting.results",
    "load_channels": "links.files",
    "load_sweep": "sweeps.reporting.results",
    "sweep": "sweeps.runner",
}


def __getattr__(name: str) -> Any:
    if name in ("baselines", "ops", "theory"):
        return importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_environment.choose_keras_backend()
_registry.register_with_keras()
_registry.register_with_torch()
