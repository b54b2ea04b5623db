"""A sweep over one setting, as one ordinary study for each of its values."""

import ast
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...backend import registry
from ...circuit import Circuit, OpticalCircuit
from ...links import synonyms
from ...utils.files import one_line
from . import detectors as texts
from .kinds import FLAT, LACKS, OWN
from .settings import Settings
from .study import Study, description, labelled, source_of

Setters = dict[str, Callable[[Any], Any]]  # for each setting, the function from a value to a copy

_CIRCUITS = Circuit, OpticalCircuit
_NOT_VARIED = ("detectors", "link", "ebno_db", "target_errors", "max_frames")


def _fields(kind: Any) -> list[str]:
    return [x.name for x in dataclasses.fields(kind)] if kind else []


def _of_text(text: str) -> Setters:
    from ...layers.interface.settings import names

    name, given = texts.parse(text)

    def changed(key: str, value: Any) -> str:
        head, _, arguments = text.partition(":")
        call: Any = ast.parse(f"f({arguments.strip()})", mode="eval").body
        inner = call if key in own else next(x.value for x in call.keywords if x.arg == "circuit")
        inner.keywords = [x for x in inner.keywords if x.arg != key]
        inner.keywords.append(ast.keyword(key, ast.Constant(value)))
        return f"{head}:{ast.unparse(call)[2:-1]}"

    own = texts.OTHERS[name] if name in texts.OTHERS else names(registry.layer(name))
    return {x: functools.partial(changed, x) for x in (*own, *_fields(given.get("circuit")))}


def _of_layer(layer: Any) -> Setters:
    from ...layers.interface.settings import names

    def changed(key: str, value: Any) -> Any:
        config = layer.get_config()
        twin = layer.from_config(config | {key: value} if key in own else config)
        if key not in own:
            twin.circuit = dataclasses.replace(layer.circuit, **{key: value})
        if [x.shape for x in twin.weights] != [x.shape for x in layer.weights]:
            raise ValueError(
                f"the weights depend on `{key}`. Give a trained layer for each value, under a "
                "label of its own."
            )
        twin.set_weights(layer.get_weights())
        return twin

    own, circuit = names(type(layer)), getattr(layer, "circuit", None)
    return {x: functools.partial(changed, x) for x in (*own, *_fields(circuit))}


def _of_function(function: Any, inputs: int) -> Setters:
    """A function's settings are its parameters after the `inputs`, but for a prior."""
    if not (inspect.isroutine(function) or isinstance(function, functools.partial | type)):
        return {}
    names = [x for x in list(inspect.signature(function).parameters)[inputs:] if x != "prior"]
    return {x: lambda value, x=x: functools.partial(function, **{x: value}) for x in names}  # type: ignore[misc]


def _of_detector(source: Any) -> Setters:
    from ...layers.base import DetectorBase

    if isinstance(source, DetectorBase):
        found = _of_layer(source)
    else:
        found = _of_text(source) if isinstance(source, str) else _of_function(source, 3)
    return {name: x for name, x in found.items() if name not in texts.SET_BY_SWEEP}


def _checked(over: Any) -> tuple[str, list[Any]]:
    if not isinstance(over, Mapping) or len(over) != 1:
        raise ValueError(
            f'`over` must map one setting to its values, as in {{"num_iter": [1, 2, 4]}}, but got '
            f"{over!r:.80}."
        )
    ((name, given),) = over.items()
    if name in _NOT_VARIED:
        raise ValueError(f"`over` cannot vary `{name}`. Give that as an argument of its own.")
    listed = np.iterable(given) and not isinstance(given, str)
    arrays = [np.asarray(x, object) for x in given] if listed else []
    values = [[y.item() if isinstance(y, np.generic) else y for y in x.flat] for x in arrays]
    plain = all(isinstance(y, int | float | str | None) for x in values for y in x)
    plain &= all(x.ndim < 2 and values.count(y) == 1 for x, y in zip(arrays, values, strict=True))
    if not values or not plain:
        raise ValueError(
            f"`over` must list values of {name}, each once, as numbers, texts or lists of those, "
            f"but got {given!r:.80}."
        )
    return str(name), [y if x.ndim else y[0] for x, y in zip(arrays, values, strict=True)]


class Variation:
    """The studies of a sweep over a setting: the link's, or else that of the detectors with it."""

    def __init__(self, over: Any, detectors: Any, options: dict[str, Any]) -> None:
        self.name, self.values = _checked(over)
        self._given, self._options = labelled(detectors), options
        sources = {label: source_of(x) for label, x in self._given.items()}
        self.described = {label: description(x) for label, x in sources.items()}
        link = options.get("link", FLAT)
        self._of_link = _of_function(link, 1)
        # Where a user's function takes `num_streams`, say, the detectors need that too.
        self._of_sweep = {*_fields(Settings)} - {*LACKS[OWN][0] * callable(link)}
        known = [*self._of_link, *(["seed"] if callable(link) else _fields(Settings))]
        self.is_of_link, self._setters = self.name in known, dict[str, Callable[[Any], Any]]()
        if self.is_of_link:
            return
        for label, source in sources.items():
            own = _of_detector(source)
            known += own
            if self.name in own:
                self._setters[label] = own[self.name]
                if label == source and f"{self.name}=" in source.replace(" ", ""):
                    raise ValueError(
                        f"`over` varies {self.name}, which {label!r} states. Leave it out there, "
                        "since each value replaces it."
                    )
        if not self._setters:
            hint = synonyms.hint(self.name, [x for x in known if x not in _NOT_VARIED])
            blocks = [type(x).__module__.startswith("sionna.") for x in sources.values()]
            if any(blocks) and (text := [k for k, x in texts.OTHERS.items() if self.name in x]):
                hint = f" Give Sionna's detector as text, such as {text[0]}."
            if any(self.name in _fields(x) for x in _CIRCUITS):
                kind = next(x.__name__ for x in _CIRCUITS if self.name in _fields(x))
                hint = f" Give a detector the circuit, as in ode:circuit={kind}()."
            raise ValueError(
                f"`over` names {self.name!r}, which neither the link nor a detector has.{hint}"
            )

    def studies(self, value: Any) -> tuple[Study, Study | None]:
        """The study of one value, and that of the detectors without the setting, if there are any.

        Both have the batches of the ordinary sweep of all, and so the same samples.
        """
        given, options = dict(self._given), dict(self._options)
        try:
            given |= {label: change(value) for label, change in self._setters.items()}
            if self.name in self._of_link:
                options["link"] = self._of_link[self.name](value)
            if self.is_of_link and self.name in self._of_sweep:
                options[self.name] = value
            whole = Study.of(given, **options)
            for text in (given[x] for x in self._setters if isinstance(given[x], str)):
                texts.build(text, "bit", "qam", 2, "single", 1)  # so that no value fails late
        except (ValueError, TypeError) as error:
            where = one_line(f"{self.name}={value!r}")
            raise type(error)(f"`over`: with {where}, {error}") from error
        level = [x for x in given if x not in self._setters]
        if self.is_of_link or not level:
            return whole, None
        return whole.only(list(self._setters)), whole.only(level)
