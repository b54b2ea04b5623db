"""The base of the detector layers: what a subclass provides, and what a call does with it."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import keras
import numpy as np
from sionna.phy.mapping import Constellation

from ..backend import ops, registry
from ..backend.ops import Tensor
from ..core.cost import Cost
from ..core.precision import Verdict, judge
from ..core.system import Detection, System
from ..kernels.job import UNCONVERGED
from ..utils import checks, memory
from ..utils.checks import Precision
from .calls import dispatch, portable, reports
from .calls.demapping import Demapping
from .calls.dispatch import Inputs
from .calls.plan import CallPlan
from .calls.reports import Convergence
from .interface import arguments, constellations, inputs, saving, settings, shapes, usage_errors
from .interface.arguments import BitsPerSymbol, ConstellationType, DemappingMethod, Output, option
from .interface.docstrings import completed


class DetectorBase(settings.Assignable):
    """The base of all detectors, which takes the arguments of Sionna's `LinearDetector`.

    A subclass provides `_plan`, `_detect`, `_estimate`, `_cost` and `trajectory`. It keeps each
    of its own arguments in an attribute of that name.
    """

    _linear = True  # whether the method knows no more of the symbols than their mean and power
    _needs_constellation = False  # even to equalize
    # The attributes that hold the method's weights. A kernel takes each with one entry for each of
    # its setting `steps`.
    _learned: tuple[str, ...] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        completed(cls)
        if registry.is_listed(cls):
            keras.saving.register_keras_serializable(registry.PACKAGE)(cls)

    def __init__(
        self,
        output: Output,
        demapping_method: DemappingMethod,
        constellation_type: ConstellationType | None,
        num_bits_per_symbol: BitsPerSymbol,
        constellation: Constellation | None,
        hard_out: bool,
        precision: Precision | None,
        device: str | None,
        **kwargs: Any,
    ) -> None:
        points = (constellation_type, num_bits_per_symbol, constellation)
        others = (demapping_method, *points, *kwargs.values())
        usage_errors.check_arguments(type(self).__name__, output, others)
        arguments.check_keywords(type(self), kwargs)
        precision = arguments.resolve_precision(precision, kwargs.pop("dtype", None))
        super().__init__(dtype=arguments.FLOATS[precision], autocast=False, **kwargs)
        self._place(device)
        self._precision, self._output = precision, option("output", output, Output)
        self._demapping_method = option("demapping_method", demapping_method, DemappingMethod)
        self._hard_out = checks.flag("hard_out", hard_out)
        if constellation_type is not None:
            option("constellation_type", constellation_type, ConstellationType)
        self._constellation_type, self._given_constellation = constellation_type, constellation
        self._constellation: Constellation | None = None
        self._demapping: Any = None
        self._stream_bits = constellations.stream_bits(*points)
        described = num_bits_per_symbol is not None or constellation is not None
        if described or output != "equalized" or self._needs_constellation:
            with ops.outside_graph():
                self._constellation = constellations.make_constellation(
                    *points, precision, **self._placement()
                )
                self._demapping = Demapping(
                    output,
                    demapping_method,
                    self._constellation,
                    self._hard_out,
                    precision,
                    self._stream_bits,
                )
        self._warned: set[str] = set()
        self._hope = ops.Hope()
        self._points: keras.Variable | None = None
        self._track_points()

    @property
    def precision(self) -> Precision:
        """The layer's precision, "single" or "double", as in Sionna."""
        return self._precision

    @property
    def constellation(self) -> Constellation | None:
        """The constellation, or the streams' largest. A linear layer that equalizes needs none."""
        return self._constellation

    def _shared_arguments(self) -> dict[str, Any]:
        bits = None if self._constellation is None else self._constellation.num_bits_per_symbol
        return {
            "output": self._output,
            "demapping_method": self._demapping_method,
            "constellation_type": self._constellation_type,
            "num_bits_per_symbol": list(self._stream_bits) if self._stream_bits else bits,
            "constellation": self._given_constellation,
            "hard_out": self._hard_out,
            "precision": self.precision,
        }

    # What a subclass provides.

    def _plan(self, streams: int, antennas: int) -> CallPlan:
        """The solver, the kernel's job and the soft output, for channels of this size."""
        raise NotImplementedError

    def _detect(self, system: System, plan: CallPlan) -> Detection:
        """The result of the plan's solver on tensors."""
        raise NotImplementedError

    def _estimate(self, system: System) -> tuple[Tensor, Tensor]:
        """The raw estimate [C, K, n], and `stable` [C]."""
        raise NotImplementedError

    def _cost(self, n: int, m: int, steps: float | None) -> Cost:
        """The cost at this size, for a number of steps, or else for the layer's own."""
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        """The subclass's own arguments, for its config."""
        shared = {*self._shared_arguments(), "device"}
        own = settings.names(settings.public_class(self))
        return {name: getattr(self, name) for name in own if name not in shared}

    def _judge(self, system: System) -> tuple[System, Verdict]:
        """The verdict on rounding, and the system with any guard that the method takes from it."""
        return system, judge(system)

    def _iteration_limit(self) -> int | None:
        """The `max_iter` within which the solver is meant to converge, if it is."""
        return None

    @property
    def _is_plain_data(self) -> bool:
        """Whether the config, the weights and the points say all about the layer."""
        return registry.is_listed(type(self))

    def _extras(self, given: Inputs) -> Inputs:
        """The weights and random draws of a call, which reach the method as `System.extras`.

        As inputs, they are the same for the kernel, for the portable path and for a gradient.
        """
        dtype = ops.real_dtype(given["h"].dtype)
        return {name: ops.cast(getattr(self, name), dtype) for name in self._learned}

    def _check_iterations(self, iterations: np.ndarray) -> None:
        """Warn of what the iterations of an eager call show, if a subclass has anything."""

    # A call.

    @ops.recordable
    @completed
    def __call__(self, y: Any, *more: Any, **kwargs: Any) -> Any:
        """Detect the symbols: `layer(y, h, s)`, `layer(y, h, s, prior)` or `layer(y, h, no=no)`.

        The class's own help describes the result, which depends on `output`.

        Parameters
        ----------
        {inputs}
        """
        # h is part of `more`, since tf.function refuses a signature with a default before that.
        positional, named = inputs.for_keras(type(self).__name__, y, more, kwargs)
        self._track_points()
        try:
            return super().__call__(*positional, **named)
        except (TypeError, ValueError) as error:
            raise inputs.unwrapped(error) from None

    @ops.entry_point
    def call(
        self,
        y: Tensor,
        h: Tensor,
        s: Any = None,
        prior: Any = None,
        *,
        no: Any = None,
        precision: Precision | None = None,
    ) -> Any:
        """Detect the symbols, for Keras. `precision`, which Sionna may pass, is that of `x_hat`."""
        precision = option("precision", precision or self.precision, Precision)
        given = self._inputs(y, h, s, no, prior, None if self.precision == "double" else precision)
        plan = self._call_plan(given["h"].shape, "prior" in given)
        collected = reports.collector.get()
        found, report = self._run(plan, given, collected is not None, raises=collected is None)
        if collected is not None:
            collected.append(report)
        elif ops.is_eager():
            if reports.any_has_status(report, UNCONVERGED):
                self._warn_of_limit()
            if reports.any_is_imprecise(report):
                reports.warn_of_precision(type(self).__name__, self.precision)
            self._check_iterations(ops.to_numpy(report)[..., 0])

        if self._output == "equalized":
            x_hat, no_eff = (ops.cast(found[k], ops.COMPLEX[precision]) for k in (0, 1))
            return x_hat, ops.real(no_eff)
        if plan.result == "equalized":
            found = self._demapping(found[0], ops.real(found[1]))
        elif plan.result == "symbol":
            found = self._demapping.decide(found)
        return ops.cast(found, self._demapping.spec()[1])

    @ops.entry_point
    @completed
    def estimate(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The paper's raw, biased estimate x of the symbols, whose MSE `theory` gives.

        For OAMP and the list, it is the posterior mean.

        Parameters
        ----------
        {inputs}

        Returns
        -------
        x : [..., n], complex
            The estimates, with NaN for a sample whose input is bad.

        Examples
        --------
        {samples}
        >>> from sionna_odemmse import ODEMMSEDetector
        >>> tuple(ODEMMSEDetector("equalized").estimate(y, h, no=0.1).shape)
        (100, 4)
        """

        def only(system: System) -> tuple[Tensor, Tensor]:
            x, stable = self._estimate(system)
            return x[None], stable

        return self._states(only, y, h, s, no, prior)[0]

    @ops.entry_point
    @completed
    def convergence(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Convergence:
        """The iterations that a call spends on each sample, and whether that sample converged.

        Parameters
        ----------
        {inputs}

        Returns
        -------
        iterations : [...], int32
            The steps taken, or −1 where a circuit is unstable. The result's attribute `stable` is
            false for those.
        converged : [...], bool
            Whether the sample has met the solver's tolerance.

        Examples
        --------
        {samples}
        >>> from sionna_odemmse import ODEMMSEDetector
        >>> iterations, converged = ODEMMSEDetector("equalized").convergence(y, h, no=0.1)
        >>> all(converged)
        True
        """
        given = self._inputs(y, h, s, no, prior)
        plan = self._call_plan(given["h"].shape, "prior" in given)
        _, report = self._run(plan, given, reported=True)
        if ops.is_eager():
            self._check_iterations(ops.to_numpy(report)[..., 0])
        return reports.convergence(report)

    def cost(self, num_streams: int, num_rx_ant: int, num_iter: Any = None) -> Cost:
        """The real multiplications of the method, as hardware would run it in white noise.

        A complex product counts as four. The demapper, which all detectors need, does not count.
        The shortcuts of this package's kernel never do.

        Parameters
        ----------
        num_streams, num_rx_ant : int
            The numbers n of streams and m of receive antennas.
        num_iter : float, array_like or None
            The number of steps, or several whose mean counts. None takes the layer's own. A layer
            that runs until it has settled needs the `iterations` that `convergence` reports.

        Returns
        -------
        Cost
            The counts `per_channel`, `per_vector` and `soft_output`.

        Examples
        --------
        >>> from sionna_odemmse import JacobiSORDetector
        >>> JacobiSORDetector("equalized", num_iter=2, soft_output="diagonal").cost(16, 64)
        Cost(per_channel=32784, per_vector=7200, soft_output=32)
        """
        n, m = checks.integer("num_streams", num_streams), checks.integer("num_rx_ant", num_rx_ant)
        constellations.check_streams(self._stream_bits, n)
        steps = None if num_iter is None else checks.non_negative_array("num_iter", num_iter)
        if steps is not None and not steps.size:
            raise ValueError("`num_iter` must hold at least one number of steps, but is empty.")
        found = self._cost(n, m, None if steps is None else float(steps.mean()))
        return Cost(*(round(checks.non_negative(*x)) for x in found._asdict().items()))

    def _check_shapes(self, y: Any, h: Any, s: Any, no: Any, prior: Any) -> tuple[Any, ...]:
        """The shape [..., n] of the estimates, from the inputs' shapes, which must fit."""
        batch, n = shapes.check_shapes(y, h, s, no)
        constellations.check_streams(self._stream_bits, n)
        if no:
            self._warn_once("no", shapes.ambiguity(y, h, no))
        if prior is not None:
            batch = shapes.check_prior(prior, batch, n, self._constellation, self._output)
        return (*batch, n)

    def _inputs(
        self, y: Any, h: Any, s: Any, no: Any, prior: Any, precision: str | None = None, /
    ) -> Inputs:
        """The checked and converted inputs of a call, with its `_extras`."""
        usage_errors.check_call(y, h)
        tensors = list(map(inputs.as_tensor, inputs.NAMES, (y, h, s, no, prior)))
        *batch, n = self._check_shapes(*map(shapes.shape_of, inputs.NAMES, tensors))
        if None not in batch:
            size = math.prod(self._demapping.spec()[0]) if self._output != "equalized" else 3
            own = tuple(tensors[0].shape[:-1]), tuple(tensors[1].shape[:-2])
            memory.check_batch(tuple(batch), *own, math.prod(batch) * n * size)
        given = inputs.convert(ops.COMPLEX[precision or self.precision], *tensors)
        if prior is not None:
            given["prior"] = self._demapping.prior_llrs(given["prior"])
        return given | self._extras(given)

    def _call_plan(self, h_shape: Any, has_prior: bool) -> CallPlan:
        """The plan of a call on channels of this shape."""
        m, n = h_shape[-2:]
        can_demap_later = self._linear and not has_prior
        return self._plan(n, m).for_output(self._output, n, self._demapping, can_demap_later)

    def _run(
        self, plan: CallPlan, given: Inputs, reported: bool, raises: bool = True
    ) -> list[Tensor]:
        """The plan's result and its report, by whichever path can run."""
        reference = functools.partial(self._portable, plan)
        if plan.fixed_control_flow:
            reference = functools.partial(self._hope.run_with_deferred_checks, reference)
        return dispatch.run(plan.job, reference, given, reported, raises)

    def _judged(self, given: Inputs) -> tuple[System, Tensor]:
        """The system of some inputs, and the channels whose result rounding would change."""
        alphabet = None
        if self._demapping and (self._demapping.has_levels or "points" in given):
            alphabet = self._demapping.alphabet(
                ops.real_dtype(given["h"].dtype), given.get("points")
            )
        system, verdict = self._judge(portable.system_of(given, alphabet, self._linear))
        return system.with_fields(imprecise=verdict.imprecise), verdict.delicate

    def _with_points(self, given: Inputs) -> Inputs:
        """The inputs with any custom points, so that they hold all that may have a gradient."""
        if self._demapping is None or self._demapping.has_levels:
            return given
        return given | {"points": self._demapping.points()}

    def _states(self, find: Callable[[System], tuple[Tensor, Tensor]], *call: Any) -> Tensor:
        """The states [T, ..., n] for the inputs y, h, s, no and prior, which have no report.

        `find` gives them as [T, C, K, n], and `stable` [C].
        """

        def compute(system: System, _: Inputs) -> list[Tensor]:
            states = portable.states(system, *find(system))
            return [states, ops.cast(system.imprecise, system.noise.dtype)]

        given = self._with_points(self._inputs(*call))
        states, imprecise = portable.precisely(compute, self._judged, given)
        if ops.is_eager() and ops.any(imprecise > 0):
            reports.warn_of_precision(type(self).__name__, self.precision)
        return states

    def _portable(self, plan: CallPlan, given: Inputs) -> list[Tensor]:
        """The result and the report that the kernel would give, found on tensors.

        The result is the bits' output, the logits of an `Alphabet`, or x_hat and no_eff stacked.
        """

        def compute(system: System, given: Inputs) -> list[Tensor]:
            found = self._detect(system, plan)
            estimates = portable.estimates(system, found, for_llrs=self._output != "equalized")
            if plan.result == "equalized":
                return [portable.equalized(system, estimates), estimates.report]
            result = portable.logits(system, found, estimates, self._demapping)
            if plan.result == "bit":
                result = self._demapping.decide(result, given.get("prior"), system.alphabet)
            return [result, estimates.report]

        # What a kernel can do needs no custom points.
        given = given if plan.job else self._with_points(given)
        return portable.precisely(compute, self._judged, given)

    def _warn_once(self, topic: str, message: str | None) -> None:
        if message is not None and topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def _warn_of_limit(self) -> None:
        if (limit := self._iteration_limit()) is not None:
            reports.warn_of_limit(type(self).__name__, limit)

    # What Keras asks of a layer.

    def build(self, y_shape: Any = None) -> None:
        """Build nothing, since no weight depends on the input's shape."""

    def compute_output_spec(
        self,
        y: Any,
        h: Any,
        s: Any = None,
        prior: Any = None,
        *,
        no: Any = None,
        precision: Precision | None = None,
    ) -> Any:
        """The output's symbolic tensors, for the functional API, which cannot trace Sionna."""
        tensors = map(inputs.as_tensor, inputs.NAMES, (y, h, s, no, prior))
        shape = self._check_shapes(*map(shapes.shape_of, inputs.NAMES, tensors))
        if self._output != "equalized":
            axes, dtype = self._demapping.spec()
            return keras.KerasTensor((*shape, *axes), ops.numpy_dtype(dtype).name)
        cdtype = ops.COMPLEX[precision or self.precision]
        dtypes = (ops.numpy_dtype(x).name for x in (cdtype, ops.real_dtype(cdtype)))
        return tuple(keras.KerasTensor(shape, x) for x in dtypes)

    def compute_output_shape(
        self,
        y_shape: Any,
        h_shape: Any = None,
        s_shape: Any = None,
        no_shape: Any = None,
        prior_shape: Any = None,
    ) -> Any:
        """The output's shape. The inputs' may come as one list, and the noise's may be left out."""
        if h_shape is None and len(y_shape) > 1 and all(np.iterable(x) for x in y_shape):
            return self.compute_output_shape(*y_shape)
        s_shape = () if s_shape is None and no_shape is None else s_shape
        given = (y_shape, h_shape, s_shape, no_shape, prior_shape)
        shape = self._check_shapes(*(None if x is None else tuple(x) for x in given))
        if self._output == "equalized":
            return shape, shape
        return (*shape, *self._demapping.spec()[0])

    def _track_points(self) -> None:
        """Make a constellation's variable one of the layer's weights."""
        if not ops.has_variable_points(self._constellation):
            return
        if self._points is not None:
            ops.points_weight(self._constellation)  # which follows any change of the variable
        elif not self.built:
            self._points = ops.points_weight(self._constellation)
        else:
            self._warn_once(
                "points",
                "The points of `constellation` became a variable after the layer was built, so "
                "`fit` and `load_weights` leave them out. Set them before you make the layer.",
            )

    def _stored_weights(self) -> dict[str, keras.Variable]:
        own = self._trainable_variables + self._non_trainable_variables
        return saving.stored_names(own, self._points)

    def save_own_variables(self, store: Any) -> None:
        for name, weight in self._stored_weights().items():
            store[name] = weight.numpy()

    def load_own_variables(self, store: Any) -> None:
        saving.load_weights(self.name, self._stored_weights(), store)

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["dtype"]  # it follows from the precision
        given = self._given_constellation
        return {
            **config,
            "config_version": saving.CONFIG_VERSION,
            **self._shared_arguments(),
            "constellation": None if given is None else constellations.to_config(given),
            **self._options(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        version, given = saving.read_config(cls.__name__, config)
        layer = cls(**given)
        if version == 1 and layer._points is not None:
            layer._points.trainable = False  # the optimizer that was stored has no state for it
        return layer


def output_settings(layer: DetectorBase) -> tuple[str, bool, tuple[int, ...] | None]:
    """A layer's `output`, which in Keras means something else, `hard_out`, and any list of bits."""
    return layer._output, layer._hard_out, layer._stream_bits


def has_kernel(detector: Any, streams: int, antennas: int) -> bool:
    """Whether a detector is one of these layers, and on a CPU runs as a single compiled call."""
    own = isinstance(detector, DetectorBase)
    return own and detector._call_plan((antennas, streams), has_prior=False).job is not None
