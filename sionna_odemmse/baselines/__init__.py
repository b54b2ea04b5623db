"""The usual baselines of the field, each as it was published.

Each file is built on `Detector` or `SolverDetector` and on public names alone, so that you can copy
it as the start of a detector of your own.
"""

from typing import Any

from ..backend import registry as _registry

_NAMES = {kind: x for x, (module, kind) in _registry.LAYERS.items() if "baselines." in module}
__all__ = list(_NAMES)


def __getattr__(name: str) -> Any:
    if name in _NAMES:
        return _registry.layer(_NAMES[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
