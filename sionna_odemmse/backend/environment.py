"""The choice of the framework that the installed Sionna runs on. Nothing here loads one."""

import importlib.metadata
import os
import re
import sys

_FRAMEWORKS = {1: "tensorflow", 2: "torch"}
_INSTALL = 'Install one with: pip install "sionna>=1.2,<2", or pip install "sionna>=2.2,<3"'


def _framework() -> str:
    """The name of the installed Sionna's framework. An unsupported Sionna raises ImportError."""
    try:
        import sionna
    except ImportError as error:
        raise ImportError(
            f"sionna_odemmse needs Sionna, which did not import ({error}). {_INSTALL}"
        ) from error
    version = getattr(sionna, "__version__", None) or importlib.metadata.version("sionna")
    release = tuple(int(part) for part in re.findall(r"\d+", version)[:2])
    if not (1, 2) <= release < (3,):
        raise ImportError(
            f"sionna_odemmse needs Sionna 1.2 (TensorFlow) or 2.x (PyTorch), but found {version}. "
            f"{_INSTALL}"
        )
    return _FRAMEWORKS[release[0]]


# As Keras spells it.
NAME = _framework()


def choose_keras_backend() -> None:
    """Set Keras's backend to Sionna's framework, or raise ImportError if it has another.

    Keras reads its backend once, when it is imported.
    """
    if hasattr(sys.modules.get("keras"), "config"):
        if (loaded := sys.modules["keras"].config.backend()) != NAME:
            raise ImportError(
                f"The installed Sionna runs on {NAME}, but Keras is already loaded with the "
                f"backend {loaded!r}. Import sionna_odemmse before keras, or set the environment "
                f"variable KERAS_BACKEND={NAME}."
            )
    elif (asked := os.environ.get("KERAS_BACKEND") or NAME) != NAME:
        raise ImportError(
            f"The installed Sionna runs on {NAME}, but Keras's backend is set to {asked!r}. Set "
            f"the environment variable KERAS_BACKEND={NAME}, or unset it."
        )
    else:
        os.environ["KERAS_BACKEND"] = NAME
