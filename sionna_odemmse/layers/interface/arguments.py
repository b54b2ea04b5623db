"""The arguments that all layers share: their types, and the checks that need more than a type."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import keras
import sionna.phy

from ...utils import checks
from ...utils.checks import Precision
from . import settings

BitsPerSymbol = int | Sequence[int] | None
Output = Literal["bit", "symbol", "equalized"]
DemappingMethod = Literal["app", "maxlog"]
ConstellationType = Literal["qam", "pam", "custom"]

FLOATS = {"single": "float32", "double": "float64"}
_KERAS_ARGUMENTS = ("name", "trainable", "dtype", "activity_regularizer")


def option(name: str, value: Any, literal: Any) -> Any:
    """The value of an argument, checked against its `Literal` type."""
    return checks.choice(name, value, get_args(literal))


def check_keywords(layer: type, kwargs: dict[str, Any]) -> None:
    """Refuse a keyword that neither the layer nor Keras takes."""
    own = settings.names(layer)
    for name in kwargs:
        if name not in _KERAS_ARGUMENTS:
            raise TypeError(
                f"{layer.__name__} has no argument `{name}`.{checks.suggestion(name, own)} "
                f"It takes {', '.join(own)}."
            )


def resolve_precision(precision: str | None, dtype: Any) -> Precision:
    """The precision that Sionna's `precision` or Keras's `dtype` asks for. They must agree."""
    if dtype is not None:
        name = keras.dtype_policies.get(dtype).name
        implied = {"float32": "single", "float64": "double"}.get(name)
        if implied is None or precision not in (None, implied):
            raise ValueError(
                f"`dtype` must be float32 or float64 and agree with `precision`, but got {name} "
                f"and {precision!r}. Set only `precision`."
            )
        precision = implied
    precision = sionna.phy.config.precision if precision is None else precision
    return option("precision", precision, Precision)
