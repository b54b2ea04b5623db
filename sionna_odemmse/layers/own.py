"""What the two public bases share: they run a user's method, and check what it gives."""

import collections
import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import keras
import numpy as np

from ..backend import ops, registry
from ..backend.ops import Tensor
from ..core.cost import Cost, UnknownCost
from ..core.precision import Verdict
from ..core.system import System
from ..utils import checks
from .base import DetectorBase, output_settings
from .calls import reports
from .calls.dispatch import Inputs
from .interface import attributes, settings
from .interface.docstrings import completed

# Between these powers, single precision holds a method's third powers of G with all their digits.
_ORDINARY = 1e-4, 1e6


class Run(NamedTuple):
    """What a user's method has given."""

    result: Any  # what it returned
    states: list[Tensor]  # what it yielded, or the last two of those
    steps: int


def unit_of(system: System) -> Tensor:
    """The factor [C] from the system's unit to the caller's, or 1 where that is extreme."""
    return ops.keep((system.scale > _ORDINARY[0]) & (system.scale < _ORDINARY[1]), system.scale, 1)


def checked(found: Any, like: Tensor, what: str, axes: str = "[C, K, n]") -> Tensor:
    """A user's tensor, which must have the type and the shape of `like`."""
    shape = tuple(like.shape)
    if not ops.is_tensor(found):
        problem = f"a {type(found).__name__}"
    elif found.dtype != like.dtype:
        problem = f"one of {ops.numpy_dtype(found.dtype)}"
    else:
        given = ops.static_shape(found) or shape
        sizes = zip(given, shape, strict=False)
        if len(given) == len(shape) and all(None in pair or len({*pair}) == 1 for pair in sizes):
            return ops.with_shape(found, shape)
        problem = f"the shape {given}. The vectors are rows"
    raise ValueError(
        f"{what} must be a tensor of {ops.numpy_dtype(like.dtype)} with the shape {axes}, here "
        f"{shape}, but is {problem}."
    )


class OwnBase(DetectorBase):
    """The base of the layers whose method is a user's. A subclass provides `_iterates`."""

    def __init__(self, *args: Any, num_iter: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.num_iter = checks.steps("num_iter", num_iter)

    def _run_own(
        self, method: Callable[..., Any], given: tuple[Any, ...], like: Tensor, whole: bool = False
    ) -> Run:
        """Call a function or a generator, whose yields are `like` a tensor and kept if `whole`."""
        what = f"What {type(self).__name__}.{method.__name__} yields"
        plain = ops.is_eager() or inspect.isgeneratorfunction(method)
        found = (method if plain else ops.traced(method, autograph=True))(*given)
        if not inspect.isgenerator(found):
            return Run(found, [], self.num_iter)
        states, count = collections.deque[Tensor](maxlen=None if whole else 2), 0
        while True:
            try:
                # This is a copy, since PyTorch code may go on to change the tensor in place.
                states.append(1 * checked(next(found), like, what))
            except StopIteration as end:
                return Run(end.value, list(states), max(count - 1, 0))
            count = count + 1

    def _judge(self, system: System) -> tuple[System, Verdict]:
        """A user's code has one precision. A channel that needs more is reported instead."""
        system, verdict = super()._judge(system)
        imprecise = verdict.imprecise | (verdict.delicate & ops.is_single(system.noise))
        return system, verdict._replace(delicate=None, imprecise=imprecise)

    def _iterates(self, system: System) -> list[Tensor]:
        """The raw estimates [C, K, n] that the method yields, or else its result alone."""
        raise NotImplementedError

    @ops.entry_point
    @completed
    def trajectory(
        self, y: Any, h: Any = None, s: Any = None, prior: Any = None, *, no: Any = None
    ) -> Tensor:
        """The raw estimates that the method yields: at its start, and after every step.

        For a method that only returns a result, they are the start at 0 and that result.

        Parameters
        ----------
        {inputs}

        Returns
        -------
        x : [steps + 1, ..., n], complex
            The raw estimates, with NaN for a sample whose input is bad.

        Examples
        --------
        {samples}
        >>> from sionna_odemmse.baselines import CGDetector
        >>> tuple(CGDetector("equalized", num_iter=3).trajectory(y, h, no=0.1).shape)
        (4, 100, 4)
        """

        def find(system: System) -> tuple[Tensor, Tensor]:
            states = self._iterates(system)
            start = [ops.zeros_like(states[0])] * (len(states) == 1)
            return ops.stack(start + states), system.all_true

        return self._states(find, y, h, s, no, prior)

    def own_cost(self, n: int, m: int, num_iter: float) -> Cost:
        """The multiplications of your method, from which `cost` follows. Define it to have one.

        Parameters
        ----------
        n, m : int
            The numbers of streams and of antennas.
        num_iter : float
            The number of steps.

        Returns
        -------
        Cost
            For a `Detector`, all of its work, with 2n²m for G and 4nm for b if it uses them. For
            a `SolverDetector`, that of `solve` alone, for a channel and for one row of b.

        Examples
        --------
        >>> from sionna_odemmse.baselines import GaussSeidelDetector
        >>> GaussSeidelDetector("equalized").own_cost(4, 8, 3)
        Cost(per_channel=4, per_vector=176, soft_output=0)
        """
        raise UnknownCost(
            f"{type(self).__name__} has no cost. Give it a method own_cost(n, m, num_iter) that "
            "returns a sionna_odemmse.Cost."
        )

    def _own_cost(self, n: int, m: int, steps: float | None) -> Cost:
        # A subclass with a method of its own does not have its parent's cost.
        last = next(
            x for x in type(self).__mro__ if vars(x).keys() & {"solve", "detect", "own_cost"}
        )
        count = vars(last).get("own_cost", OwnBase.own_cost)
        found = count(self, n, m, self.num_iter if steps is None else steps)
        if not isinstance(found, Cost):
            raise TypeError(
                f"{type(self).__name__}.own_cost must return a sionna_odemmse.Cost, but returned "
                f"{found!r:.80}."
            )
        return found

    def build(self, y_shape: Any = None, h_shape: Any = None) -> None:
        """Build any layers within this one, by a call on one sample."""
        if h_shape is not None and not all(x.built for x in self._layers):
            m, n = (h_shape["real"] if isinstance(h_shape, dict) else h_shape)[-2:]
            with ops.outside_graph(), reports.collect_convergence():
                self.call(np.ones(m), np.eye(m, n), no=1.0)

    def _inputs(self, y: Any, h: Any, s: Any, no: Any, prior: Any, *more: Any) -> Inputs:
        if not self.built and type(self).build is not OwnBase.build:  # as `estimate` may find it
            self(y, h, s, prior, no=no)
        return super()._inputs(y, h, s, no, prior, *more)

    def _options(self) -> dict[str, Any]:
        """The base's arguments, and those of the user's that stand in attributes."""
        known = (*self._shared_arguments(), "device", "dtype", "name")
        names = [x for x in settings.names(type(self)) if x not in known and hasattr(self, x)]
        return super()._options() | {name: getattr(self, name) for name in names}

    def get_config(self) -> dict[str, Any]:
        config, kind = super().get_config(), type(self)
        if kind.get_config is OwnBase.get_config and not registry.is_listed(kind):
            attributes.check_round_trip(self, config)
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        wrapped = [k for k, x in config.items() if isinstance(x, dict) and "class_name" in x]
        return super().from_config(
            config | {k: keras.saving.deserialize_keras_object(config[k]) for k in wrapped}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """The recipe for `pickle`, with the class, which a cluster's worker has not registered."""
        rebuild, arguments, *state = super().__reduce__()
        return _unpickled, (type(self), rebuild, arguments), *state


def fingerprint(layer: OwnBase) -> str:
    """A text that changes with a layer's settings and its cost, whether or not it can be saved."""
    found: list[Any] = [*output_settings(layer), sorted(attributes.plain_values(layer).items())]
    with contextlib.suppress(ValueError):
        found.append(layer.cost(16, 64))
    return repr(found)


def _unpickled(kind: type, rebuild: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with keras.saving.custom_object_scope({keras.saving.get_registered_name(kind): kind}):
        return rebuild(*arguments)
