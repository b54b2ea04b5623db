"""The base layer, and bridges between the variables of Keras, PyTorch and Sionna."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import torch
from sionna.phy import config
from sionna.phy.mapping import Constellation

from .recording import as_operator, describe, named_inputs, not_recordable, recorder
from .tensors import known
from .weights import ModuleWeight, PointParts
from .weights import points_weight as points_weight


class Layer(keras.layers.Layer):
    """A Keras layer that has a device, and keeps its weights as a PyTorch module does."""

    _draws = False
    _is_plain_data: bool  # whether its config, weights and points say all about it
    # Its settings for the operator, or "" if they are not plain data. TorchDynamo can read and
    # watch a text, but cannot make one from a config.
    _description = ""

    def _describe(self) -> None:
        self._description = describe(self) if self._is_plain_data else ""

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        given = named_inputs(args, kwargs) if recorder() and self._description else None
        if given is None:
            return super().forward(*args, **kwargs)
        return as_operator(self, self._description, given, kwargs.get("precision"), self._draws)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if len(self.torch_params) and torch.is_grad_enabled():
            self._join_model()
        return super().__call__(*args, **kwargs)

    def _join_model(self) -> None:
        """Move the weights to Keras's device, if a Keras model calls the layer.

        That is where `fit` keeps its optimizer's state, whichever device the layer computes on.
        """
        if isinstance(self._get_call_context().entry_layer, keras.Model):
            place = keras.ops.zeros(()).device
            for weight in self.torch_params.values():
                fits = place.type != "mps" or weight.dtype != torch.float64
                if weight.device != place and place.type != "meta" and fits:
                    weight.data, weight.grad = weight.data.to(place), None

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
        """The device on which the layer computes, and to which it moves its inputs."""
        return self._device

    def add_weight(self, *args: Any, **kwargs: Any) -> keras.Variable:
        with keras.device(self.device):
            return super().add_weight(*args, **kwargs)

    def _setattr_hook(self, name: str, value: Any) -> tuple[str, Any]:
        """Keep a constellation as a plain attribute.

        Keras would wrap a constellation in a layer, and store it in a format of its own.
        """
        if isinstance(value, Constellation):
            return name, value
        return super()._setattr_hook(name, value)

    def _track_variables(self) -> None:
        """Hand each new weight's parameter over to the module, which from then on alone holds it.

        The keys of `state_dict()` leave out the layer's name, which differs between instances.
        `parameters()` has a constellation's points already, as a submodule's.
        """
        if not hasattr(self, "_torch_params"):
            self._torch_params = torch.nn.ParameterDict()
        for variable in self._trainable_variables + self._non_trainable_variables:
            if not isinstance(variable, ModuleWeight | PointParts):
                ModuleWeight.adopt(variable, self._torch_params)

    def _post_track_variable(self, variable: keras.Variable) -> None:
        self._track_variables()

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for weight in self.variables:
            if isinstance(weight, PointParts):
                weight.views()[1].grad = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The recipe for `pickle` and `copy`, which keeps the layer's very parameters.

        An optimizer or a Mapper may hold those, and Keras would write their values to a file. A
        subclass with layers of its own still does.
        """
        if self._layers:
            return super().__reduce__()
        settings = self.get_config()
        if settings["constellation"] is not None and self.constellation.points.is_leaf:
            settings["constellation"] = self.constellation
        arguments = (
            type(self),
            settings,
            self.device,
            json.loads(json.dumps(self.get_build_config())),
        )
        return _rebuilt, arguments, (list(self.torch_params.values()), self.training)

    def __setstate__(self, state: tuple[list[torch.nn.Parameter], bool]) -> None:
        parameters, self.training = state
        self.torch_params.update(list(zip(self.torch_params, parameters, strict=True)))

    def __prepare_scriptable__(self) -> None:
        raise NotImplementedError(not_recordable(type(self).__name__, "torch.jit.script"))


def _rebuilt(kind: type[Layer], settings: dict[str, Any], device: str, built: Any) -> Layer:
    """A layer from its pickled settings, on its old device if that is available."""
    if device != str(config.device) and device in config.available_devices:
        settings = settings | {"device": device}
    layer = kind.from_config(settings)
    if built is not None:
        layer.build_from_config(built)
    return layer


def keras_beside_sionna() -> contextlib.AbstractContextManager[Any]:
    return keras.device(str(config.device))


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


def attributes(layer: Any) -> dict[str, Any]:
    return vars(layer) | dict(layer.named_parameters(recurse=False))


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
