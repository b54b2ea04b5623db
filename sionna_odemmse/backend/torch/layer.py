"""Where Keras, PyTorch and Sionna each keep variables that the others do not see."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import torch
from sionna.phy import config
from sionna.phy.mapping import Constellation

from .tensors import Tensor, known


class Layer(keras.layers.Layer):
    _draws = False

    def _place(self, device: str | None) -> None:
        device = str(config.device if device is None else device)
        if device not in config.available_devices:
            raise ValueError(
                f"`device` must be one of {config.available_devices}, but got {device!r}."
            )
        self._device = device

    def _placement(self) -> dict[str, str]:
        return {"device": self._device}

    @property
    def device(self) -> str:
        """Where it computes, as for Sionna's blocks. It moves its inputs there."""
        return self._device

    def add_weight(self, *args: Any, **kwargs: Any) -> keras.Variable:
        with keras.device(self.device):
            return super().add_weight(*args, **kwargs)

    def _setattr_hook(self, name: str, value: Any) -> tuple[str, Any]:
        """Keras would wrap a constellation in a layer, and store it in a format of its own."""
        if isinstance(value, Constellation):
            return name, value
        return super()._setattr_hook(name, value)

    def _track_variables(self) -> None:
        """`parameters()` has a constellation's points already, as a submodule's.

        The keys of `state_dict()` leave out the layer's name, which differs between instances.
        """
        own = {x.name: x.value for x in self.variables if not isinstance(x, _PointParts)}
        self._torch_params = torch.nn.ParameterDict(own)

    def _post_track_variable(self, variable: keras.Variable) -> None:
        self._track_variables()

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for weight in self.variables:
            if isinstance(weight, _PointParts):
                weight.value.grad = None


@contextlib.contextmanager
def evaluating(detector: Any) -> Iterator[None]:
    modules = detector.modules() if isinstance(detector, torch.nn.Module) else ()
    training = [x for x in modules if x.training and not isinstance(x, keras.Layer)]
    try:
        for module in training:
            module.training = False
        with torch.no_grad():
            yield
    finally:
        for module in training:
            module.training = True


def variable_values(item: Any) -> list[np.ndarray] | None:
    if isinstance(item, keras.Layer):
        return [x.numpy() for x in item.weights]
    if isinstance(item, torch.nn.Module):
        return [known(x) for x in item.state_dict().values()]
    if isinstance(item, keras.Variable):
        return [item.numpy()]
    return [known(item)] if isinstance(item, torch.nn.Parameter) else None


def has_variable_points(constellation: Constellation | None) -> bool:
    return constellation is not None and isinstance(constellation.points, torch.nn.Parameter)


def make_points_variable(constellation: Constellation) -> None:
    constellation.points = torch.nn.Parameter(constellation.points)


class _PointParts(keras.Variable):
    """A constellation's complex parameter as a real weight [points, 2], in the same memory."""

    def __init__(self, constellation: Constellation) -> None:
        self._constellation, self._followed = weakref.ref(constellation), None
        points = constellation.points
        parts = known(torch.view_as_real(points))
        super().__init__(
            parts, dtype=parts.dtype.name, trainable=points.requires_grad, name="points"
        )
        self.follow()

    def follow(self) -> None:
        """The user may have given the constellation another parameter, or other memory."""
        constellation = self._constellation()
        if constellation is None or not has_variable_points(constellation):
            return
        points = constellation.points
        self.value.data = torch.view_as_real(points.data)
        if points.requires_grad and points is not self._followed:
            self._followed = points
            points.register_hook(self._receive)

    def numpy(self) -> np.ndarray:
        self.follow()
        return super().numpy()

    def assign(self, value: Any) -> Any:
        self.follow()
        return super().assign(value)

    def _receive(self, gradient: Tensor) -> None:
        parts, so_far = torch.view_as_real(gradient.resolve_conj()), self.value.grad
        self.value.grad = parts.clone() if so_far is None else so_far + parts


_weights: weakref.WeakKeyDictionary[Constellation, _PointParts] = weakref.WeakKeyDictionary()


def points_weight(constellation: Constellation) -> keras.Variable:
    if constellation not in _weights:
        _weights[constellation] = _PointParts(constellation)
    _weights[constellation].follow()
    return _weights[constellation]
