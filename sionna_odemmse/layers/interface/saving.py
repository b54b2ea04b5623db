"""A layer's weights and config, as `.keras` files hold them."""

from typing import Any

import keras
import numpy as np

from . import constellations

# The layout of `get_config`. A release that changes it must still read every earlier one.
CONFIG_VERSION = 2


def stored_names(weights: list[keras.Variable], points: Any) -> dict[str, keras.Variable]:
    """The weights by their names in a file: numbers, except for a constellation's `points`."""
    numbered = {str(k): x for k, x in enumerate(x for x in weights if x is not points)}
    return numbered if points is None else numbered | {"points": points}


def load_weights(layer: str, weights: dict[str, keras.Variable], store: Any) -> None:
    """Assign the stored values. Format 1 has the points in the config alone."""
    stored = set(store.keys())
    weights = {name: x for name, x in weights.items() if name != "points" or name in stored}
    if stored != set(weights):
        raise ValueError(
            f"{layer} has the weights {sorted(weights)}, but the file has {sorted(stored)}. Make "
            "the layer with the same `learnable` and `constellation`."
        )
    for name, weight in weights.items():
        weight.assign(np.asarray(store[name]))


def read_config(layer: str, config: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """A stored config's version, and the constructor's arguments."""
    config = dict(config)
    version = config.pop("config_version", CONFIG_VERSION)
    if version > CONFIG_VERSION:
        raise ValueError(
            f"This {layer} was saved in format {version}, but this sionna_odemmse reads formats up "
            f"to {CONFIG_VERSION}. Upgrade the package."
        )
    if isinstance(config.get("constellation"), dict):
        config["constellation"] = constellations.from_config(config["constellation"])
    return version, config
