"""Gives a setting that is assigned to a layer the checks and the effect of its constructor.

The constructor itself does both: it makes a twin with the new value, from which the layer takes it.
"""

import functools
import inspect
from typing import Any, Self

import numpy as np

from ...backend import ops

# They decide the types of a layer's outputs and weights, or are its weights.
_FIXED = ("output", "precision", "device", "constellation", "learnable")
# Attributes that some layers have only for their siblings' sake, and whose constructors lack them.
_INHERITED = ("eta", "schedule", "precondition")
# The settings of the demapper, and the attributes that follow from them.
_OF_DEMAPPING = ("demapping_method", "constellation_type", "num_bits_per_symbol", "hard_out")
_DEMAPPING_STATE = (
    *("_demapping_method", "_constellation_type", "_stream_bits", "_hard_out"),
    *("_constellation", "_demapping"),
)
_GATHERING = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("sionna_odemmse.")


def public_class(layer: Any) -> type:
    """The class of this package that a layer has, or that its class derives from."""
    return next(filter(_is_ours, type(layer).__mro__))


def names(kind: type) -> tuple[str, ...]:
    """The arguments of a layer's constructor, with those that it passes on to a public base."""
    found: list[str] = []
    for owner in kind.__mro__:
        parameters = inspect.signature(owner.__init__).parameters  # type: ignore[misc]
        found.extend(k for k, x in parameters.items() if x.kind not in _GATHERING)
        if "output" in parameters and _is_ours(owner):
            break
    return tuple(dict.fromkeys(found))[1:]


class Assignable(ops.Layer):
    """A layer whose attributes pass through its constructor, if they are among its arguments."""

    _guarded: frozenset[str] = frozenset()  # those attributes, once the constructor has ended

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Make the constructor of the layer's public class end with `_describe`."""
        super().__init_subclass__(**kwargs)
        construct = cls.__init__

        @functools.wraps(construct)
        def described(self: Self, *args: Any, **kwargs: Any) -> None:
            construct(self, *args, **kwargs)
            if public_class(self) is cls:
                self._describe()

        if _is_ours(cls):
            vars(described)["__signature__"] = inspect.signature(construct)  # which Keras reads
            cls.__init__ = described  # type: ignore[method-assign, assignment]

    def _shared_arguments(self) -> dict[str, Any]:
        """The values of the arguments that all layers take, in the order of a config."""
        raise NotImplementedError

    def _describe(self) -> None:
        kind = public_class(self)
        self._guarded = frozenset([*names(kind), *(x for x in _INHERITED if hasattr(kind, x))])
        super()._describe()

    def _twin(self, name: str, value: Any, **others: Any) -> Any:
        """A new layer with one setting changed, or `others` too. It raises any error of theirs."""
        kind = public_class(self)
        now = self._shared_arguments()
        now["device"] = self._placement().get("device")
        now.update((x, getattr(self, x)) for x in names(kind) if x not in now)
        changed = name in _FIXED and not np.array_equal(value, now[name])
        found = None if changed else kind(**now | others | {name: value}, name=self.name)
        if found is None or (now.get("learnable") and found.num_iter != self.num_iter):
            raise AttributeError(
                f"`{name}` cannot be changed once this {kind.__name__} is made, since its weights "
                "or the types of its outputs depend on it. Make a new layer with "
                f"{name}={value!r:.80}."
            )
        return found

    @ops.uncompiled
    def _assign(self, name: str, value: Any) -> None:
        with ops.outside_graph():
            twin = self._twin(name, value)
        if name in _OF_DEMAPPING:
            for part in _DEMAPPING_STATE:
                setattr(self, part, getattr(twin, part))
        super().__setattr__(name, getattr(twin, name, value))
        self._describe()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._guarded:
            self._assign(name, value)
        else:
            super().__setattr__(name, value)
