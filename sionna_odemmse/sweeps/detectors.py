"""The detectors of a sweep, written as text: "rkcd" or "rkcd:num_iter=8,damping=10"."""

import ast
import importlib
from typing import Any

from .. import _checks
from ..schedules import ExponentialSchedule, InverseSchedule

LAYERS = {
    "ode": "ODEMMSEDetector",
    "tode": "TODEMMSEDetector",
    "rkcd": "RKCDDetector",
    "sor": "JacobiSORDetector",
    "oamp": "OAMPDetector",
}
# Sionna's own, with the options that a sweep passes on.
BASELINES = {
    "lmmse": (),
    "zf": (),
    "mf": (),
    "ep": ("l", "beta"),
    "pic": ("num_iter", "demapping_method"),
}

_SCHEDULES = {schedule.__name__: schedule for schedule in (InverseSchedule, ExponentialSchedule)}
_SET_BY_SWEEP = (
    "output",
    "hard_out",
    "constellation",
    "constellation_type",
    "num_bits_per_symbol",
    "precision",
    "dtype",
)
_WORDS = {"true": True, "false": False, "none": None}


def parse(text: str) -> tuple[str, dict[str, Any]]:
    """The name and the keyword arguments."""
    if not isinstance(text, str):
        raise TypeError(
            f'`detectors` must hold text such as "rkcd:num_iter=8", but got {text!r}. To simulate '
            "a layer instance, use MIMOLink."
        )
    name, _, arguments = text.partition(":")
    name = _checks.choice("detectors", name.strip().lower(), [*LAYERS, *BASELINES])
    try:
        positional, options = _arguments(ast.parse(f"f({arguments})", mode="eval").body)
        if positional:
            raise ValueError("a setting has no name")
    except (SyntaxError, ValueError, TypeError) as error:
        raise ValueError(
            f"`detectors`: cannot read {text!r} ({getattr(error, 'msg', error)}). Write it like "
            "rkcd:num_iter=8,damping=10."
        ) from error
    for key in options:
        if key in _SET_BY_SWEEP or (name in BASELINES and key not in BASELINES[name]):
            raise ValueError(f"`detectors`: a sweep cannot set `{key}` in {text!r}. Leave it out.")
    return name, options


def _arguments(call: ast.expr) -> tuple[list[Any], dict[str, Any]]:
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError("unbalanced brackets")
    options = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    if len(options) < len(call.keywords):
        raise ValueError("a setting is repeated")
    return [_value(node) for node in call.args], options


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id.lower(), node.id)
    if isinstance(node, ast.Call):
        positional, options = _arguments(node)
        kind = _checks.choice("schedule", ast.unparse(node.func), _SCHEDULES)
        return _SCHEDULES[kind](*positional, **options)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} is not a plain value") from None


def build(text: str, output: str, kind: str, bits: int, precision: str) -> Any:
    """The detector, with soft output. This loads TensorFlow."""
    from sionna.phy.mimo import EPDetector, LinearDetector, MMSEPICDetector

    name, options = parse(text)
    shared = {"num_bits_per_symbol": bits, "precision": precision}
    try:
        if name in ("lmmse", "zf", "mf"):
            return LinearDetector(name, output, "app", kind, **shared)
        if name == "pic":
            options = {"demapping_method": "app", **options}
            return MMSEPICDetector(output, constellation_type=kind, **shared, **options)
        if name == "ep":
            if kind != "qam":
                raise ValueError("Sionna's EP detector takes only QAM.")
            _checks.integer("l", options.get("l", 1))
            return EPDetector(output, **shared, **options)
        layer = getattr(importlib.import_module("sionna_odemmse"), LAYERS[name])
        return layer(output, constellation_type=kind, **shared, **options)
    except (ValueError, TypeError, AssertionError) as error:
        raise ValueError(f"`detectors`: in {text!r}, {error}") from error
