"""What all detectors share: input checks, demapping, marking of bad samples and saving."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple, Self

import keras
import numpy as np
import sionna.phy
from sionna.phy.mapping import Constellation

from .. import _checks
from ..backend import ops
from ..backend.ops import Tensor
from ..core.prior import restored, restored_variance, with_prior
from ..core.system import System, normal_equations
from ..kernels.job import CONVERGED, UNCONVERGED, Job
from ..soft.quality import silent_slope
from . import constants, constellations, demapping, inputs, misuse, paths
from .paths import Inputs

# The layout of `get_config`. A release that changes it must still read every earlier one.
CONFIG_VERSION = 2

_FLOATS = {"single": "float32", "double": "float64"}
_INPUTS, _POSITIONAL = ("y", "h", "s", "no", "prior"), ("s", "prior")
_KERAS_ARGUMENTS = ("name", "trainable", "dtype", "activity_regularizer")


class Convergence(NamedTuple):
    """What `Detector.convergence` reports; both have the batch shape."""

    iterations: Tensor
    converged: Tensor

    @property
    def stable(self) -> Tensor:
        """False where a `Circuit` is unstable, which `iterations` marks by −1."""
        return self.iterations >= 0


def _convergence(report: Tensor) -> Convergence:
    return Convergence(ops.cast(report[..., 0], ops.int32), ops.equal(report[..., 1], CONVERGED))


_listeners: ContextVar[list[Convergence] | None] = ContextVar("listeners", default=None)


@contextlib.contextmanager
def listening() -> Iterator[list[Convergence]]:
    """Collects the convergence of the calls within, since a second run would draw other errors.

    Those calls leave any warning about it to the listener.
    """
    heard: list[Convergence] = []
    token = _listeners.set(heard)
    try:
        yield heard
    finally:
        _listeners.reset(token)


class Detection(NamedTuple):
    """What a detector finds. An axis of size 1 stands for all K vectors of a channel."""

    x_hat: Tensor  # [C, K, n]
    no_eff: Tensor  # [C, K or 1, n]
    estimate: Tensor  # [C, K, n], biased
    iterations: Tensor  # [C, K or 1]
    converged: Tensor  # [C, K or 1]
    stable: Tensor  # [C]
    logits: Tensor | None = None  # [C, K, n, groups, size], where x_hat and no_eff do not say all


class Detector(ops.Layer):
    """Base of the five detectors. A subclass provides `_detect`, `_estimate` and `_options`.

    Parameters
    ----------
    output : "bit" | "symbol" | "equalized"
        The first two give what Sionna's ``LinearDetector`` gives. "equalized" gives
        ``(x_hat, no_eff)`` like ``lmmse_equalizer``.
    demapping_method, constellation_type, num_bits_per_symbol, constellation, hard_out, precision
        As for ``LinearDetector``.
    device
        Likewise, under Sionna 2. It is not saved.

    Input
    -----
    y : [..., m]
    h : [..., m, n]
    s : [..., m, m] or scalar
        The noise covariance, or its variance.
    prior : [..., n, bits] or [..., n, points], optional
        As for Sionna's ``MMSEPICDetector``: logits if `output` is "symbol", and else LLRs. The
        output is then extrinsic.
    no : broadcastable to [...], keyword
        The noise variance, in place of `s`.
    """

    _linear = True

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
        misuse.check_arguments(type(self).__name__, output, [*others, *kwargs.values()])
        self._check_keywords(kwargs)
        precision = _resolve_precision(precision, kwargs.pop("dtype", None))
        super().__init__(dtype=_FLOATS[precision], autocast=False, **kwargs)
        self._place(device)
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
        self._points: keras.Variable | None = None
        self._adopt_points()

    def _adopt_points(self) -> None:
        """Make a constellation's variable one of the layer's weights."""
        if not ops.has_variable_points(self._constellation):
            return
        if self._points is not None:
            ops.points_weight(self._constellation)  # which follows any change of the variable
            return
        if not self.built:
            self._points = ops.points_weight(self._constellation)
            return
        self._warn_once(
            "points",
            "The points of `constellation` became a variable after the layer was built, so `fit` "
            "and `load_weights` leave them out. Set them before you make the layer.",
        )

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

    def _extras(self, given: Inputs) -> Inputs:
        """The weights and random draws of a call, which reach the method as `System.extras`.

        As inputs, they are the same for the kernel, for the portable path and for a gradient.
        """
        dtype = ops.real_dtype(given["h"].dtype)
        return {x.name: ops.cast(x, dtype) for x in self._numbered_weights()}

    def build(self, y_shape: Any = None) -> None:
        """No weight depends on the input's shape."""

    @ops.entry_point
    def __call__(self, y: Any, h: Any = None, *more: Any, **kwargs: Any) -> Any:
        misuse.check_call(y, h)
        misuse.check_not_a_grid(type(self).__name__, y, h, len(more))
        if len(more) > len(_POSITIONAL) or set(_POSITIONAL[: len(more)]) & set(kwargs):
            raise TypeError(
                f"{type(self).__name__} takes y, h, {', '.join(_POSITIONAL)} by position, each "
                f"once, but got {2 + len(more)} such arguments. Pass a variance as `no=`."
            )
        self._adopt_points()
        kwargs |= {"y": y, "h": h, **dict(zip(_POSITIONAL, more, strict=False))}
        given = {name: constants.as_input(name, kwargs.pop(name, None)) for name in _INPUTS}
        self._check_shapes(*(inputs.shape_of(*item) for item in given.items()))
        y, h, *rest = constants.packed(given).values()
        # Keras takes only tensors by position.
        kwargs |= {name: x for name, x in zip(_INPUTS[2:], rest, strict=True) if x is not None}
        return super().__call__(y, h, **kwargs)

    def _check_shapes(
        self, y: Any, h: Any, s: Any, no: Any, prior: Any
    ) -> tuple[inputs.StaticShape, int]:
        """The batch shape and the number of streams."""
        batch, _, n = inputs.check_shapes(y, h, s, no)
        if no:
            self._warn_once("no", inputs.ambiguity(y, h, no))
        if prior is not None:
            batch = inputs.check_prior(prior, batch, n, self._constellation, self._output)
        return batch, n

    def _prepare(
        self, y: Any, h: Any, s: Any, no: Any, prior: Any, precision: str | None = None
    ) -> Inputs:
        """y, h, the noise, the prior's LLRs if there is one, and the extras."""
        misuse.check_call(y, h)
        given = zip(_INPUTS, map(constants.unpacked, (y, h, s, no, prior)), strict=True)
        tensors = {name: None if x is None else inputs.as_tensor(name, x) for name, x in given}
        self._check_shapes(*(inputs.shape_of(*item) for item in tensors.items()))
        found = inputs.convert(ops.COMPLEX[precision or self.precision], **tensors)
        if "prior" in found:
            found["prior"] = self._demapping.prior_llrs(found["prior"])
        return found | self._extras(found)

    @ops.entry_point
    def call(
        self,
        y: Tensor,
        h: Tensor,
        s: Any = None,
        prior: Any = None,
        *,
        no: Any = None,
        precision: str | None = None,
    ) -> Any:
        """Detect. `precision`, as Sionna passes it to an equalizer, is that of `x_hat`."""
        precision = _checks.choice("precision", precision or self.precision, ops.COMPLEX)
        given = self._prepare(y, h, s, no, prior, None if self.precision == "double" else precision)
        job, form = self._plan(given)
        found, report = paths.run(
            job,
            functools.partial(self._portable, form),
            given,
            reported=_listeners.get() is not None,
            raises=_listeners.get() is None,
        )
        if (heard := _listeners.get()) is not None:
            heard.append(_convergence(report))
        elif paths.any_ended(report, UNCONVERGED):
            self._warn_of_limit()
        self._check_report(report)
        if self._output == "equalized":
            x_hat, no_eff = (ops.cast(found[k], ops.COMPLEX[precision]) for k in (0, 1))
            return x_hat, ops.real(no_eff)
        if form == "equalized":
            found = self._demapping(found[0], ops.real(found[1]))
        elif form == "symbol":
            found = self._demapping.decide(found)
        return ops.cast(found, self._demapping.spec()[1])

    def _plan(self, given: Inputs) -> tuple[Job | None, str]:
        """The kernel's job, if there is one, and the `output` up to which it goes."""
        job = self._job(given["h"].shape[-1], given["h"].shape[-2])
        if job is None or self._constellation is None:
            return job, self._output
        whole = self._demapping.added_to(job)
        if whole is None and self._linear and "prior" not in given:
            return job, "equalized"
        return whole, self._output

    def _portable(self, form: str, given: Inputs) -> list[Tensor]:
        """What the kernel gives, on tensors: the result, and the report.

        The result is the bits' output, the logits of an `Alphabet`, or x_hat and no_eff stacked.
        """
        system = self._system(given)
        found, unfold = self._detect(system), system.layout.unfold
        finite = ops.is_finite(ops.real(found.x_hat) + ops.imag(found.x_hat) + found.no_eff)
        valid = system.valid & found.stable[:, None] & ops.all(finite, -1)
        slope = (
            0 if self._output == "equalized" else silent_slope(system, found.estimate, found.no_eff)
        )
        x_hat = ops.keep(valid, restored(system, found.x_hat + slope), complex(math.nan, math.nan))
        no_eff = ops.keep(valid, restored_variance(system, found.no_eff), math.nan)
        outcome = map(unfold, (found.iterations, found.converged, valid))
        report = paths.report(no_eff.dtype, *outcome)
        if form == "equalized":
            return [ops.stack([unfold(x_hat), ops.to_complex(unfold(no_eff))]), report]
        logits = self._demapping.logits(x_hat, no_eff)
        if found.logits is not None:
            heard = system.heard[:, None, :] & valid[..., None]
            logits = ops.where(ops.lead(heard, logits), found.logits, logits)
        logits = unfold(logits)
        return [
            logits if form == "symbol" else self._demapping.decide(logits, given.get("prior")),
            report,
        ]

    @ops.entry_point
    def estimate(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The paper's raw, biased estimate x, [..., n]."""
        system = self._system(self._prepare(y, h, s, no, prior))
        x, stable = self._estimate(system)
        return self._unfold_states(system, x[None], stable)[0]

    @ops.entry_point
    def convergence(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Convergence:
        """The iterations that a call spends on each sample, and whether that sample converged."""
        given = self._prepare(y, h, s, no, prior)
        job, form = self._plan(given)
        report = paths.run(job, functools.partial(self._portable, form), given, reported=True)[1]
        self._check_report(report)
        return _convergence(report)

    def _check_report(self, report: Tensor) -> None:
        """A subclass may warn of what the report of a call shows."""

    def _system(self, given: Inputs) -> System:
        extras = dict(given)
        y, h, noise = (extras.pop(name) for name in ("y", "h", "noise"))
        if (prior := extras.pop("prior", None)) is None:
            return replace(normal_equations(y, h, noise), extras=extras)
        alphabet = self._demapping.alphabet(prior.dtype)
        return replace(with_prior(y, h, noise, prior, alphabet, self._linear), extras=extras)

    @staticmethod
    def _unfold_states(system: System, states: Tensor, stable: Tensor) -> Tensor:
        """[T, C, K, n] → [T, ..., n], with NaN for the samples that cannot be trusted."""
        states = ops.transpose(restored(system, states), [1, 2, 0, 3])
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
        self,
        y: Any,
        h: Any,
        s: Any = None,
        prior: Any = None,
        *,
        no: Any = None,
        precision: str | None = None,
    ) -> Any:
        """Shapes for Keras's functional API, which cannot trace Sionna's blocks."""
        given = zip(_INPUTS, map(constants.unpacked, (y, h, s, no, prior)), strict=True)
        shapes = self.compute_output_shape(*(inputs.shape_of(*item) for item in given))
        if self._output != "equalized":
            return keras.KerasTensor(shapes, ops.numpy_dtype(self._demapping.spec()[1]).name)
        cdtype = ops.COMPLEX[precision or self.precision]
        dtypes = (ops.numpy_dtype(d).name for d in (cdtype, ops.real_dtype(cdtype)))
        return tuple(map(keras.KerasTensor, shapes, dtypes))

    def compute_output_shape(
        self,
        y_shape: Any,
        h_shape: Any = None,
        s_shape: Any = None,
        no_shape: Any = None,
        prior_shape: Any = None,
    ) -> Any:
        """The shapes may also come as one list. Without that of the noise, it is a scalar."""
        if h_shape is None and len(y_shape) > 1 and all(np.iterable(x) for x in y_shape):
            return self.compute_output_shape(*y_shape)
        s_shape = () if s_shape is None and no_shape is None else s_shape
        given = (y_shape, h_shape, s_shape, no_shape, prior_shape)
        shapes = (None if x is None else tuple(x) for x in given)
        batch, n = self._check_shapes(*shapes)
        if self._output == "equalized":
            return (*batch, n), (*batch, n)
        return (*batch, n, *self._demapping.spec()[0])

    def _numbered_weights(self) -> list[keras.Variable]:
        own = self._trainable_variables + self._non_trainable_variables
        return [x for x in own if x is not self._points]

    def save_own_variables(self, store: Any) -> None:
        for index, weight in enumerate(self._numbered_weights()):
            store[str(index)] = weight
        if self._points is not None:
            store["points"] = self._points.numpy()

    def load_own_variables(self, store: Any) -> None:
        """Format 1 has the points in the config alone."""
        weights = {str(index): x for index, x in enumerate(self._numbered_weights())}
        stored = set(store.keys())
        if self._points is not None and "points" in stored:
            weights["points"] = self._points
        if stored != set(weights):
            raise ValueError(
                f"{self.name} has the weights {sorted(weights)}, but the file has "
                f"{sorted(stored)}. Make the layer with the same `learnable` and `constellation`."
            )
        for name, weight in weights.items():
            weight.assign(np.asarray(store[name]))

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
        layer = cls(**config)
        if version == 1 and layer._points is not None:
            layer._points.trainable = False  # the optimizer that was stored has no state for it
        return layer


def has_kernel(detector: Any, streams: int, antennas: int) -> bool:
    """Whether it is one of these layers, and on a CPU runs as a single compiled call."""
    own = isinstance(detector, Detector)
    return own and paths.serves(detector._job(streams, antennas), streams)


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
