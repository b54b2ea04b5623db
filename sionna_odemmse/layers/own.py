"""What the two public bases share: they run a user's method, and check what it gives."""

import collections
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import keras

from ..backend import ops
from ..backend.ops import Tensor
from ..core.cost import Cost, UnknownCost
from ..core.precision import Verdict
from ..core.system import System
from ..utils import checks
from .base import DetectorBase
from .interface import settings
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
        problem = f"the shape {given}"
    raise ValueError(
        f"{what} must be a tensor of {ops.numpy_dtype(like.dtype)} with the shape {axes}, here "
        f"{shape}, but is {problem}. The vectors are rows."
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
        found = self.own_cost(n, m, self.num_iter if steps is None else steps)
        if not isinstance(found, Cost):
            raise TypeError(
                f"{type(self).__name__}.own_cost must return a sionna_odemmse.Cost, but returned "
                f"{found!r:.80}."
            )
        return found

    def _options(self) -> dict[str, Any]:
        """The base's arguments and the user's own, unless the user's `get_config` adds those."""
        options, kind = super()._options(), type(self)
        for name in settings.names(kind):
            if name in (*options, *self._shared_arguments(), "device", "dtype", "name"):
                continue
            if hasattr(self, name):
                options[name] = getattr(self, name)
            elif kind.get_config is DetectorBase.get_config:
                raise ValueError(
                    f"{kind.__name__} cannot be saved or copied, since it does not keep its "
                    f"argument `{name}`. Set self.{name} = {name}, or extend `get_config`."
                )
        return options

    def __reduce__(self) -> tuple[Any, ...]:
        """The recipe for `pickle`, with the class, which a cluster's worker has not registered."""
        rebuild, arguments, *state = super().__reduce__()
        return _unpickled, (type(self), rebuild, arguments), *state


def _unpickled(kind: type, rebuild: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with keras.saving.custom_object_scope({keras.saving.get_registered_name(kind): kind}):
        return rebuild(*arguments)
