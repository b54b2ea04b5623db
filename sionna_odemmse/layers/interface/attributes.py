"""What a user's layer holds beside its weights, which its config must bring back."""

import json
from typing import Any

import keras
import numpy as np

from ...backend import ops


def plain_values(layer: keras.Layer) -> dict[str, str]:
    """The numbers, texts, arrays and raw variables in a layer's public attributes, each as text."""

    def text(x: Any) -> str:
        if ops.is_tensor(x) or isinstance(x, np.ndarray | np.generic):
            return "" if ops.is_symbolic(x) else repr(ops.to_numpy(x).tolist())
        return repr(x) if isinstance(x, int | float | complex | str | None) else ""

    def leaves(x: Any) -> list[Any]:
        if isinstance(x, list | tuple | dict):
            return [z for y in (x.values() if isinstance(x, dict) else x) for z in leaves(y)]
        return [] if isinstance(x, keras.Variable) else [x]

    of_keras = vars(keras.layers.Layer(name="bare"))
    own = {k: x for k, x in ops.attributes(layer).items() if k[0] != "_" and k not in of_keras}
    return {name: " ".join(map(text, leaves(x))).strip() for name, x in own.items()}


def check_round_trip(layer: keras.Layer, config: dict[str, Any]) -> None:
    """Refuse a config from which the layer would not come back as it is."""
    failure = f"{type(layer).__name__} cannot be saved or copied, since"
    remedy = (
        "Pass *args and **kwargs on to the base unchanged, keep each argument of your own in an "
        "attribute of its name, and make weights by `add_weight` under other names. Or extend "
        "`get_config`. `save_weights` works in any case."
    )
    try:
        stored = {k: keras.saving.serialize_keras_object(x) for k, x in config.items()}
        again = plain_values(type(layer).from_config(json.loads(json.dumps(stored))))
    except Exception as error:
        raise ValueError(f"{failure} its config fails ({error!s:.200}). {remedy}") from error
    for name, value in plain_values(layer).items():
        if again.get(name, value) != value:
            raise ValueError(f"{failure} `{name}` would come back with another value. {remedy}")
