"""Import-time checks of Sionna's version and Keras's backend. Neither loads TensorFlow."""

import importlib.metadata
import json
import os
import re
import sys
from pathlib import Path

_INSTALL = 'Install it with: pip install "sionna>=1.2,<2"'


def check_sionna() -> None:
    """Refuse a Sionna outside the TensorFlow line that the layers are written for."""
    try:
        import sionna
    except ImportError as error:
        raise ImportError(
            f"sionna_odemmse needs Sionna 1.x, which did not import ({error}). {_INSTALL}"
        ) from error
    version = getattr(sionna, "__version__", None) or importlib.metadata.version("sionna")
    release = tuple(int(part) for part in re.findall(r"\d+", version)[:2])
    if not (1, 2) <= release < (2,):
        raise ImportError(
            f"sionna_odemmse needs Sionna 1.x (the TensorFlow line, from 1.2), but found "
            f"{version}. {_INSTALL}"
        )


def check_keras_backend() -> None:
    """Refuse a Keras that runs, or will run once imported, on anything but TensorFlow."""
    backend = _keras_backend()
    if backend != "tensorflow":
        raise ImportError(
            f"sionna_odemmse needs Keras's TensorFlow backend, but the backend is {backend!r}. "
            "Set the environment variable KERAS_BACKEND=tensorflow before Keras is imported."
        )


def _keras_backend() -> str:
    if hasattr(sys.modules.get("keras"), "config"):
        return str(sys.modules["keras"].config.backend())
    if os.environ.get("KERAS_BACKEND"):
        return os.environ["KERAS_BACKEND"]
    home = Path(os.environ.get("KERAS_HOME") or os.path.expanduser("~/.keras"))
    try:
        return str(json.loads((home / "keras.json").read_text())["backend"])
    except (OSError, ValueError, KeyError):
        return "tensorflow"
