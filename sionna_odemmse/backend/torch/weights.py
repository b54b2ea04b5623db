"""Keras weights that are views of a module's parameters, so that the two cannot drift apart.

PyTorch replaces a module's parameters in `load_state_dict(assign=True)`, in `functional_call` and
on unpickling. A weight that held a parameter of its own would go on with the old one.
"""

import weakref
from typing import Any

import keras
import numpy as np
import torch
from sionna.phy.mapping import Constellation

from .optimizers import step_once
from .tensors import Tensor


class ModuleWeight(keras.Variable):
    """A Keras weight whose value is whatever a module holds under its key at that moment."""

    @classmethod
    def adopt(cls, variable: keras.Variable, parameters: torch.nn.ParameterDict) -> None:
        """Turn a plain weight into this class, in place, since its maker keeps a reference."""
        if "_value" not in vars(variable):
            raise NotImplementedError(
                f"Keras {keras.__version__} keeps a weight's value where this package cannot share "
                "it with PyTorch. Install Keras 3.16, or do without `learnable=True`."
            )
        if vars(variable)["_value"] is None:  # made in a stateless scope, and not yet initialised
            return
        key = variable.name
        while key in parameters:
            key += "_"
        parameters[key] = vars(variable).pop("_value")
        vars(variable).update(_parameters=parameters, _key=key)
        variable.__class__ = cls

    @property
    def _value(self) -> Tensor:
        return self._parameters[self._key]

    @property
    def trainable(self) -> bool:
        return bool(self._value.requires_grad)

    @trainable.setter
    def trainable(self, value: bool) -> None:
        self._value.requires_grad_(bool(value))


class PointParts(keras.Variable):
    """A constellation's complex parameter as a real weight [points, 2], in the same memory.

    Both get the gradient, since a functional Keras model knows only this, and a Mapper only that.
    """

    def __init__(self, constellation: Constellation) -> None:
        self._constellation, self._followed = weakref.ref(constellation), None
        self._points = constellation.points
        # It takes a gradient also if the points are frozen for now.
        self._parts = parts = torch.nn.Parameter(torch.view_as_real(self._points.data))
        with keras.device(str(parts.device)):  # Keras's own choice may be Apple's GPU
            super().__init__(parts, dtype=str(parts.dtype).removeprefix("torch."), name="points")
        self.follow()

    @property
    def value(self) -> Tensor:
        """The real parameter, which from now on no optimizer steps beside the complex one.

        Only through this property do the parts reach a Keras model's parameters, and so an
        optimizer.
        """
        step_once(self)
        return super().value

    def views(self) -> tuple[Tensor, Tensor]:
        """The complex parameter and the real one."""
        return self._points, self._parts

    def follow(self) -> None:
        """Share the memory and the gradient of the constellation's present parameter.

        The user may have given the constellation another parameter, or other memory.
        """
        constellation = self._constellation()
        if constellation is None or not isinstance(constellation.points, torch.nn.Parameter):
            return
        self._points = points = constellation.points
        self._parts.data = torch.view_as_real(points.data)
        if points.requires_grad and points is not self._followed:
            self._followed = points
            points.register_hook(self._receive)

    def numpy(self) -> np.ndarray:
        self.follow()
        return super().numpy()

    def assign(self, value: Any) -> Any:
        self.follow()
        return super().assign(value)

    @torch.utils.hooks.unserializable_hook
    def _receive(self, gradient: Tensor) -> None:
        """Add a gradient of the complex parameter to that of the real one."""
        if self._parts.requires_grad:
            parts, so_far = torch.view_as_real(gradient.resolve_conj()), self._parts.grad
            self._parts.grad = parts.clone() if so_far is None else so_far + parts

    @property
    def trainable(self) -> bool:
        return self._trainable and self._points.requires_grad

    @trainable.setter
    def trainable(self, value: bool) -> None:
        self._trainable: bool = bool(value)
        self._parts.requires_grad_(bool(value))


_of_points: weakref.WeakKeyDictionary[Constellation, PointParts] = weakref.WeakKeyDictionary()


def points_weight(constellation: Constellation) -> keras.Variable:
    if constellation not in _of_points:
        _of_points[constellation] = PointParts(constellation)
    _of_points[constellation].follow()
    return _of_points[constellation]
