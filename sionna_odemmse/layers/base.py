"""What all detectors share: input checks, demapping, marking of bad samples and saving."""

import inspect
import math
import warnings
from typing import Any, NamedTuple, Self

import keras
import numpy as np
import sionna.phy
from sionna.phy.mapping import Constellation

from .. import _checks
from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System, normal_equations
from ..kernels.job import CONVERGED, Job
from . import constellations, demapping, inputs, paths

# The layout of `get_config`. A release that changes it must still read every earlier one.
CONFIG_VERSION = 1

_FLOATS = {"single": "float32", "double": "float64"}
_KERAS_ARGUMENTS = ("name", "trainable", "dtype", "activity_regularizer")


class Convergence(NamedTuple):
    """What `Detector.convergence` reports; both have the batch shape."""

    iterations: Tensor
    converged: Tensor


class Detection(NamedTuple):
    """What a detector finds. An axis of size 1 stands for all K vectors of a channel."""

    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor  # [C, K or 1, n]
    iterations: Tensor  # [C, K or 1]
    converged: Tensor  # [C, K or 1]
    stable: Tensor  # [C]


class Detector(keras.layers.Layer):
    """Base of the five detectors. A subclass provides `_detect`, `_estimate` and `_options`.

    Parameters
    ----------
    output : "bit" | "symbol" | "equalized"
        The first two give what Sionna's ``LinearDetector`` gives. "equalized" gives
        ``(x_hat, no_eff)`` like ``lmmse_equalizer``.
    demapping_method, constellation_type, num_bits_per_symbol, constellation, hard_out, precision
        As for ``LinearDetector``.

    Input
    -----
    y : [..., m]
    h : [..., m, n]
    s : [..., m, m] or scalar
        The noise covariance, or its variance.
    no : broadcastable to [...], keyword
        The noise variance, in place of `s`.
    """

    _needs_constellation = False

    def __init__(
        self,
        output: str,
        demapping_method: str,
        constellation_type: str | None,
        num_bits_per_symbol: int | None,
        constellation: Constellation | None,
        hard_out: bool,
        precision: str | None,
        **kwargs: Any,
    ) -> None:
        self._check_keywords(kwargs)
        precision = _resolve_precision(precision, kwargs.pop("dtype", None))
        super().__init__(dtype=_FLOATS[precision], autocast=False, **kwargs)
        self._precision = precision
        self._output = _checks.choice("output", output, ("bit", "symbol", "equalized"))
        self._method = _checks.choice("demapping_method", demapping_method, ("app", "maxlog"))
        self._hard_out = _checks.flag("hard_out", hard_out)
        if constellation_type is not None:
            _checks.choice("constellation_type", constellation_type, ("qam", "pam", "custom"))
        self._constellation_type = constellation_type
        self._given_constellation = constellation
        self._constellation = None
        described = num_bits_per_symbol is not None or constellation is not None
        if described or output != "equalized" or self._needs_constellation:
            with ops.outside_graph():
                self._constellation = constellations.make_constellation(
                    constellation_type, num_bits_per_symbol, constellation, precision
                )
                self._demapping = demapping.Demapping(
                    output, demapping_method, self._constellation, self._hard_out, precision
                )

    @classmethod
    def _check_keywords(cls, kwargs: dict[str, Any]) -> None:
        own = list(inspect.signature(cls.__init__).parameters)[1:-1]
        for name in kwargs:
            if name not in _KERAS_ARGUMENTS:
                raise TypeError(
                    f"{cls.__name__} has no argument `{name}`.{_checks.suggestion(name, own)} "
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

    def _detect(self, system: System) -> Detection:
        raise NotImplementedError

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        """The raw estimate [C, K, n], and `stable` [C]."""
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        """The subclass's own arguments."""
        raise NotImplementedError

    def _iteration_limit(self) -> int | None:
        """`max_iter`, if the solver is meant to converge within it."""
        return None

    def _job(self, n: int, m: int) -> Job | None:
        """The same detector as a kernel's job, if there is one for these settings."""
        return None

    def build(self, y_shape: Any = None) -> None:
        """No weight depends on the input's shape."""

    @ops.as_written
    def __call__(self, y: Any, h: Any = None, s: Any = None, **kwargs: Any) -> Any:
        # Keras takes only tensors by position, and would round NumPy arrays to its own dtype.
        y, h = _for_keras("y", y), _for_keras("h", h)
        for name, value in (("s", s), ("no", kwargs.pop("no", None))):
            if value is not None:
                kwargs[name] = _for_keras(name, value)
        inputs.check_shapes(
            inputs.shape_of("y", y),
            inputs.shape_of("h", h),
            *(inputs.shape_of(name, kwargs.get(name)) for name in ("s", "no")),
        )
        return super().__call__(y, h, **kwargs)

    @ops.as_written
    def call(
        self, y: Tensor, h: Tensor, s: Any = None, *, no: Any = None, precision: str | None = None
    ) -> Any:
        """Detect. `precision`, as Sionna passes it to an equalizer, is that of `x_hat`."""
        wanted = ops.COMPLEX[_checks.choice("precision", precision or self.precision, ops.COMPLEX)]

        cdtype = ops.COMPLEX["double"] if self.precision == "double" else wanted
        given = inputs.prepare(y, h, s, no, cdtype)
        job, fused = self._job_for(given[1]), None
        if job is not None and self._output != "equalized":
            fused = self._demapping.added_to(job)
        portable = self._equalized if fused is None else self._demapped
        found, unconverged = paths.run(fused or job, portable, given)
        if unconverged:
            self._warn_of_limit()
        if fused is not None:
            return ops.cast(found, self._demapping.spec()[1])
        x_hat, no_eff = found[0], ops.real(found[1])
        if self._output == "equalized":
            return ops.cast(x_hat, wanted), ops.cast(no_eff, ops.real_dtype(wanted))
        return self._demapping(x_hat, no_eff)

    def _job_for(self, h: Tensor) -> Job | None:
        return self._job(h.shape[-1], h.shape[-2])

    def _equalized(self, y: Tensor, h: Tensor, noise: Tensor) -> list[Tensor]:
        """The portable path to x_hat and no_eff, stacked, and the report."""
        system = normal_equations(y, h, noise)
        found, unfold = self._detect(system), system.layout.unfold
        finite = ops.is_finite(ops.real(found.x_hat) + ops.imag(found.x_hat) + found.no_eff)
        valid = unfold(system.valid & found.stable[:, None] & ops.all(finite, -1))
        x_hat = ops.keep(valid, unfold(found.x_hat), complex(math.nan, math.nan))
        no_eff = ops.keep(valid, unfold(found.no_eff), math.nan)
        return [
            ops.stack([x_hat, ops.to_complex(no_eff)]),
            paths.report(
                unfold(found.iterations), unfold(found.converged), valid, found.no_eff.dtype
            ),
        ]

    def _demapped(self, *given: Tensor) -> list[Tensor]:
        found, report = self._equalized(*given)
        return [ops.cast(self._demapping(found[0], ops.real(found[1])), report.dtype), report]

    @ops.as_written
    def estimate(self, y: Any, h: Any, s: Any = None, *, no: Any = None) -> Tensor:
        """The paper's raw, biased estimate x, [..., n]."""
        system = self._system(y, h, s, no)
        x, stable = self._estimate(system)
        return self._unfold_states(system, x[None], stable)[0]

    @ops.as_written
    def convergence(self, y: Any, h: Any, s: Any = None, *, no: Any = None) -> Convergence:
        """The iterations that a call spends on each sample, and whether that sample converged."""
        given = inputs.prepare(y, h, s, no, ops.COMPLEX[self.precision])
        report, _ = paths.run(self._job_for(given[1]), self._equalized, given, paths.REPORT)
        return Convergence(
            ops.cast(report[..., 0], ops.int32), ops.equal(report[..., 1], CONVERGED)
        )

    def _system(self, y: Any, h: Any, s: Any, no: Any) -> System:
        return normal_equations(*inputs.prepare(y, h, s, no, ops.COMPLEX[self.precision]))

    @staticmethod
    def _unfold_states(system: System, states: Tensor, stable: Tensor) -> Tensor:
        """[T, C, K, n] → [T, ..., n], with NaN for the samples that cannot be trusted."""
        states = ops.transpose(states, [1, 2, 0, 3])
        states = ops.keep(system.valid & stable[:, None], states, complex(math.nan, math.nan))
        rank = len(system.layout.shape)
        return ops.transpose(system.layout.unfold(states), [rank, *range(rank), rank + 1])

    def _warn_of_limit(self) -> None:
        limit = self._iteration_limit()
        if limit is not None:
            warnings.warn(
                f"{type(self).__name__} reached max_iter={limit} before every sample had "
                "converged. no_eff counts the remaining error; `convergence` shows which samples.",
                RuntimeWarning,
                stacklevel=2,
            )

    def compute_output_spec(
        self, y: Any, h: Any, s: Any = None, *, no: Any = None, precision: str | None = None
    ) -> Any:
        """Shapes for Keras's functional API, which cannot trace Sionna's blocks."""
        given = {"y": y, "h": h, "s": s, "no": no}
        batch, _, n = inputs.check_shapes(*(inputs.shape_of(*item) for item in given.items()))
        if self._output == "equalized":
            cdtype = ops.COMPLEX[precision or self.precision]
            dtypes = (ops.numpy_dtype(d).name for d in (cdtype, ops.real_dtype(cdtype)))
            return tuple(keras.KerasTensor((*batch, n), dtype) for dtype in dtypes)
        axes, dtype = self._demapping.spec()
        return keras.KerasTensor((*batch, n, *axes), ops.numpy_dtype(dtype).name)

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["dtype"]  # it follows from the precision
        given = self._given_constellation
        bits = None if self._constellation is None else self._constellation.num_bits_per_symbol
        return {
            **config,
            "config_version": CONFIG_VERSION,
            "output": self._output,
            "demapping_method": self._method,
            "constellation_type": self._constellation_type,
            "num_bits_per_symbol": bits,
            "constellation": None if given is None else constellations.to_config(given),
            "hard_out": self._hard_out,
            "precision": self.precision,
            **self._options(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        version = config.pop("config_version", CONFIG_VERSION)
        if version > CONFIG_VERSION:
            raise ValueError(
                f"This {cls.__name__} was saved in format {version}, but this sionna_odemmse reads "
                f"formats up to {CONFIG_VERSION}. Upgrade the package."
            )
        if config.get("constellation") is not None:
            config["constellation"] = constellations.from_config(config["constellation"])
        return cls(**config)


def _for_keras(name: str, value: Any) -> Any:
    if value is None or isinstance(value, keras.KerasTensor):
        return value
    if isinstance(value, keras.Variable):
        return ops.as_tensor(value)
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return float(value)  # stays a plain number in a saved functional model
    return inputs.as_tensor(name, value)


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
    return _checks.choice("precision", precision, ops.COMPLEX)
