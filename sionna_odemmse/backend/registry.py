"""What Keras and PyTorch need to load a saved model, though the package imports lazily."""

import importlib
from types import ModuleType
from typing import Any

import wrapt

from .environment import NAME

# Saved models refer to a layer as "sionna_odemmse>ClassName": these names must never change.
PACKAGE = "sionna_odemmse"
# The one table of the layers: each one's name in a sweep, its module and its class.
LAYERS = {
    "ode": ("layers.ode", "ODEMMSEDetector"),
    "tode": ("layers.ode", "TODEMMSEDetector"),
    "rkcd": ("layers.rkcd", "RKCDDetector"),
    "sor": ("layers.jacobi_sor", "JacobiSORDetector"),
    "oamp": ("layers.oamp", "OAMPDetector"),
    "list": ("layers.list_detector", "ListDetector"),
    "cg": ("baselines.cg", "CGDetector"),
    "neumann": ("baselines.neumann", "NeumannDetector"),
    "gs": ("baselines.gauss_seidel", "GaussSeidelDetector"),
    "amp": ("baselines.amp", "AMPDetector"),
    "admm": ("baselines.admm", "ADMMDetector"),
}


def layer(name: str) -> Any:
    """The class of a layer in the table. This loads the framework."""
    module, kind = LAYERS[name]
    return getattr(importlib.import_module(f"{PACKAGE}.{module}"), kind)


def is_listed(kind: type) -> bool:
    """Whether a class is one of the table's itself, and no subclass or copy."""
    return (kind.__module__.removeprefix(f"{PACKAGE}."), kind.__name__) in LAYERS.values()


class _Placeholder:
    """A layer's stand-in in Keras's registry, until its module registers the real class."""

    def __init__(self, name: str) -> None:
        self._name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return layer(self._name).from_config(config)


def register_with_keras() -> None:
    """Register the stand-ins now if Keras is loaded, or else as soon as it is.

    The layers themselves cannot be imported at that moment: Keras is usually being imported by
    the framework, on behalf of a half-initialised Sionna.
    """

    def register(keras: ModuleType) -> None:
        for name, (_, kind) in LAYERS.items():
            keras.saving.get_custom_objects().setdefault(f"{PACKAGE}>{kind}", _Placeholder(name))

    wrapt.register_post_import_hook(register, "keras")


def register_with_torch() -> None:
    """Define the operators of an exported program, as soon as Sionna 2's PyTorch is loaded."""
    if NAME == "torch":
        wrapt.register_post_import_hook(
            lambda _: importlib.import_module(f"{__package__}.torch.operators"), "torch"
        )
