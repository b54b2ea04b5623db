"""The base layer, and bridges between the variables of Keras, TensorFlow and Sionna."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import Constellation

from .tensors import Tensor


class Layer(keras.layers.Layer):
    @property
    def _draws(self) -> bool:
        """Whether the layer uses Sionna's random generator."""
        return False

    def _place(self, device: str | None) -> None:
        """Settle the layer's device, before it makes any tensor."""
        if device is not None:
            raise ValueError(
                f"`device` is {device!r}, but only Sionna 2 has that argument. Leave it out, and "
                "call the layer within tf.device."
            )

    def _placement(self) -> dict[str, str]:
        """The arguments that put a Sionna block on the layer's device."""
        return {}

    def _describe(self) -> None:
        """End a public layer's constructor. PyTorch notes the settings here, for its operator."""

    def _trackable_children(self, save_type: str = "checkpoint", **kwargs: Any) -> dict[str, Any]:
        """The objects that are saved with the layer, including Sionna's variables.

        A SavedModel must own every variable that it reads.
        """
        children = super()._trackable_children(save_type, **kwargs)
        if save_type == "savedmodel":
            if self._draws:
                children["sionna_generator"] = config.tf_rng
            if has_variable_points(self.constellation):
                children["sionna_points"] = self.constellation.points
        return children


# A context in which Keras makes its variables on Sionna's device, as here it always does.
keras_beside_sionna = contextlib.nullcontext


@contextlib.contextmanager
def evaluating(detector: Any) -> Iterator[None]:
    """A context in which a detector does not train, which is Keras's default."""
    yield


def attributes(layer: Any) -> dict[str, Any]:
    """A layer's own attributes, by their names."""
    return dict(vars(layer))


def variable_values(item: Any) -> list[np.ndarray] | None:
    """The numbers that a variable or a layer holds; None for anything else."""
    if hasattr(item, "assign") and hasattr(item, "numpy"):
        return [np.asarray(item.numpy())]
    if hasattr(item, "get_weights") and not isinstance(item, type):
        return [np.asarray(x.numpy()) for x in item.weights]
    return None


def has_variable_points(constellation: Constellation | None) -> bool:
    """Whether there is a constellation, and its points are a variable."""
    return constellation is not None and isinstance(constellation.points, tf.Variable)


def make_points_variable(constellation: Constellation) -> None:
    """Turn a constellation's points into a variable that can be trained."""
    constellation.points = tf.Variable(constellation.points)


class _PointParts(keras.Variable):
    """A constellation's complex variable as a real weight [points, 2], and kept equal to it.

    Keras's optimizers square a gradient, and so go astray on a complex one.
    """

    def __init__(self, constellation: Constellation) -> None:
        self._constellation, points = constellation, constellation.points
        super().__init__(
            self._parts().numpy(),
            dtype=points.dtype.real_dtype.name,
            trainable=points.trainable,
            name="points",
        )
        # An optimizer writes past `assign`, but then assigns what a constraint returns.
        self.constraint = keras.constraints.Constraint()

    def _parts(self) -> Tensor:
        """The real and imaginary parts [points, 2] of the constellation's present points."""
        points = self._constellation.points
        return tf.stack([tf.math.real(points), tf.math.imag(points)], -1)

    def assign(self, value: Any) -> Any:
        result = super().assign(value)
        if has_variable_points(self._constellation):
            self._constellation.points.assign(tf.complex(self.value[:, 0], self.value[:, 1]))
        return result

    def numpy(self) -> np.ndarray:
        return self._parts().numpy()

    def transmitted(self) -> Tensor:
        """The result of the constellation's own `call`, with a gradient for this weight too."""
        twin = copy.copy(self._constellation)
        if has_variable_points(twin):
            self.value.assign(self._parts())
            parts = self.value - tf.stop_gradient(self.value)
            twin.points = twin.points + tf.complex(parts[:, 0], parts[:, 1])
        return type(twin).call(twin)


def points_weight(constellation: Constellation) -> keras.Variable:
    """The one Keras weight of a constellation whose points are a variable.

    It takes over the constellation's `call`, so that a Mapper's share of the gradient counts too.
    """
    weight = getattr(constellation.call, "__self__", None)
    if not isinstance(weight, _PointParts):
        with tf.init_scope():
            weight = _PointParts(constellation)
        constellation.call = weight.transmitted
    return weight
