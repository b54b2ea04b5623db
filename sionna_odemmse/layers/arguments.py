"""The arguments that all layers share."""

import inspect
import warnings
from typing import Any

import keras
import sionna.phy
from sionna.phy.mapping import Constellation

from ..backend import ops
from ..utils import checks
from . import constellations, demapping, usage_errors

_FLOATS = {"single": "float32", "double": "float64"}
_KERAS_ARGUMENTS = ("name", "trainable", "dtype", "activity_regularizer")


class Arguments(ops.Layer):
    """Checks and keeps the arguments of Sionna's `LinearDetector`; see `base.Detector`."""

    _linear = True  # whether the estimate is linear in y, so that it needs no constellation

    def __init__(
        self,
        output: str,
        demapping_method: str,
        constellation_type: str | None,
        num_bits_per_symbol: int | None,
        constellation: Constellation | None,
        hard_out: bool,
        precision: str | None,
        device: str | None,
        **kwargs: Any,
    ) -> None:
        others = (demapping_method, constellation_type, num_bits_per_symbol, constellation)
        usage_errors.check_arguments(type(self).__name__, output, [*others, *kwargs.values()])
        self._check_keywords(kwargs)
        precision = _resolve_precision(precision, kwargs.pop("dtype", None))
        super().__init__(dtype=_FLOATS[precision], autocast=False, **kwargs)
        self._place(device)
        self._precision = precision
        self._output = checks.choice("output", output, ("bit", "symbol", "equalized"))
        self._method = checks.choice("demapping_method", demapping_method, ("app", "maxlog"))
        self._hard_out = checks.flag("hard_out", hard_out)
        if constellation_type is not None:
            checks.choice("constellation_type", constellation_type, ("qam", "pam", "custom"))
        self._constellation_type = constellation_type
        self._given_constellation = constellation
        self._constellation = None
        described = num_bits_per_symbol is not None or constellation is not None
        if described or output != "equalized" or not self._linear:
            with ops.outside_graph():
                self._constellation = constellations.make_constellation(
                    constellation_type,
                    num_bits_per_symbol,
                    constellation,
                    precision,
                    **self._placement(),
                )
                self._demapping = demapping.Demapping(
                    output, demapping_method, self._constellation, self._hard_out, precision
                )
        self._warned: set[str] = set()

    def _warn_once(self, topic: str, message: str | None) -> None:
        if message is not None and topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    @classmethod
    def _check_keywords(cls, kwargs: dict[str, Any]) -> None:
        own = list(inspect.signature(cls.__init__).parameters)[1:-1]
        for name in kwargs:
            if name not in _KERAS_ARGUMENTS:
                raise TypeError(
                    f"{cls.__name__} has no argument `{name}`.{checks.suggestion(name, own)} "
                    f"It takes {', '.join(own)}."
                )

    @property
    def precision(self) -> str:
        """Either "single" or "double", as in Sionna."""
        return self._precision

    @property
    def constellation(self) -> Constellation | None:
        """The constellation, if the layer has one."""
        return self._constellation

    def build(self, y_shape: Any = None) -> None:
        """No weight depends on the input's shape."""


def output_settings(layer: Arguments) -> tuple[str, bool]:
    """`output` and `hard_out`. In Keras, a layer's attribute `output` means something else."""
    return layer._output, layer._hard_out


def _resolve_precision(precision: str | None, dtype: Any) -> str:
    """Sionna's `precision` and Keras's `dtype` say the same thing, and must not disagree."""
    if dtype is not None:
        name = keras.dtype_policies.get(dtype).name
        implied = {"float32": "single", "float64": "double"}.get(name)
        if implied is None or precision not in (None, implied):
            raise ValueError(
                f"`dtype` must be float32 or float64 and agree with `precision`, but got {name} "
                f"and {precision!r}. Set only `precision`."
            )
        return implied
    if precision is None:
        return str(sionna.phy.config.precision)
    return checks.choice("precision", precision, ops.COMPLEX)
