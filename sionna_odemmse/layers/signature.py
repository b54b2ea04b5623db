"""What a layer is called with, and the shapes that it returns."""

from typing import Any

import keras
import numpy as np

from ..backend import ops
from . import inputs, keras_inputs, usage_errors
from .dispatch import Inputs
from .saving import Saving

_INPUTS, _POSITIONAL = ("y", "h", "s", "no", "prior"), ("s", "prior")


class Signature(Saving):
    """Adds the checks of a call's inputs, before and after Keras has seen them."""

    @ops.entry_point
    def __call__(self, y: Any, *more: Any, **kwargs: Any) -> Any:
        """h is part of `more`: with a default before that, tf.function refuses a signature."""
        if more and "h" in kwargs:
            raise TypeError(f"{type(self).__name__} got `h` both by position and by name.")
        h, more = more[0] if more else kwargs.get("h"), more[1:]
        usage_errors.check_call(y, h)
        usage_errors.check_not_a_grid(type(self).__name__, y, h, len(more))
        if len(more) > len(_POSITIONAL) or set(_POSITIONAL[: len(more)]) & set(kwargs):
            raise TypeError(
                f"{type(self).__name__} takes y, h, {', '.join(_POSITIONAL)} by position, each "
                f"once, but got {2 + len(more)} such arguments. Pass a variance as `no=`."
            )
        self._track_points()
        kwargs |= {"y": y, "h": h, **dict(zip(_POSITIONAL, more, strict=False))}
        given = {name: keras_inputs.as_input(name, kwargs.pop(name, None)) for name in _INPUTS}
        self._check_shapes(*(inputs.shape_of(*item) for item in given.items()))
        y, h, *rest = keras_inputs.packed(given).values()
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

    def _converted(
        self, y: Any, h: Any, s: Any, no: Any, prior: Any, precision: str | None = None
    ) -> Inputs:
        """y, h, the noise, and the prior's LLRs if there is one."""
        usage_errors.check_call(y, h)
        given = zip(_INPUTS, map(keras_inputs.unpacked, (y, h, s, no, prior)), strict=True)
        tensors = {name: None if x is None else inputs.as_tensor(name, x) for name, x in given}
        self._check_shapes(*(inputs.shape_of(*item) for item in tensors.items()))
        found = inputs.convert(ops.COMPLEX[precision or self.precision], **tensors)
        if "prior" in found:
            found["prior"] = self._demapping.prior_llrs(found["prior"])
        return found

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
        given = zip(_INPUTS, map(keras_inputs.unpacked, (y, h, s, no, prior)), strict=True)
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
