"""The detectors of a sweep, written as text: "rkcd" or "rkcd:num_iter=8,damping=10"."""

import ast
from typing import Any

from ...backend import registry
from ...circuit import Circuit, OpticalCircuit
from ...links import synonyms
from ...schedules import ExponentialSchedule, InverseSchedule
from ...utils import checks

# Sionna's own and the matched-filter bound, with the options that a sweep passes on.
OTHERS = {
    "lmmse": (),
    "zf": (),
    "mf": (),
    "ep": ("l", "beta"),
    "pic": ("num_iter", "demapping_method"),
    "kbest": ("k",),
    "ml": ("demapping_method",),
    "mfb": (),
}
_LINEAR = ("lmmse", "zf", "mf")
_DEFAULT_K, _MAX_CANDIDATES = 32, 2**16

_OBJECTS = {x.__name__: x for x in (InverseSchedule, ExponentialSchedule, Circuit, OpticalCircuit)}
SET_BY_SWEEP = (
    "output",
    "hard_out",
    "constellation",
    "constellation_type",
    "num_bits_per_symbol",
    "precision",
    "dtype",
)
_WORDS = {"true": True, "false": False, "none": None}


class _Paths(int):
    """An integer for K-best's k that can be compared with one of any size.

    K-best takes `np.minimum` of k and a number of candidates beyond NumPy's integers.
    """

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ == "minimum":
            return _Paths(min(inputs))
        return getattr(ufunc, method)(*(int(x) if x is self else x for x in inputs), **options)


def name_of(text: str) -> str:
    return text.partition(":")[0].strip().lower()


def candidates(text: str, streams: int, bits: int) -> int:
    """The number of vectors that a detector's search holds for each received one.

    It is 0 if there is no search.
    """
    if name_of(text) == "kbest":
        return checks.integer("k", parse(text)[1].get("k", _DEFAULT_K)) * 2**bits
    return int(2 ** (bits * streams)) if name_of(text) == "ml" else 0


def check_fit(text: str, streams: int, antennas: int, bits: int | tuple[int, ...]) -> None:
    """Refuse at once what one of Sionna's detectors cannot do."""
    if isinstance(bits, tuple):
        if name_of(text) in OTHERS.keys() - {*_LINEAR, "mfb"}:
            raise ValueError(
                f"`detectors`: Sionna's {text!r} takes one `modulation` for all streams. Take "
                'lmmse, "oamp:variant=ep" or list.'
            )
        bits = max(bits)
    if name_of(text) in ("zf", "kbest") and streams > antennas:
        raise ValueError(
            f"`detectors`: {text!r} needs at least as many antennas as streams, but has {antennas} "
            f"for {streams}. Leave it out."
        )
    if (count := candidates(text, streams, bits)) > _MAX_CANDIDATES:
        raise ValueError(
            f"`detectors`: {text!r} would search 2^{count.bit_length() - 1} candidates for each "
            f"vector, but only {_MAX_CANDIDATES} fit. Take kbest with a smaller k, fewer streams "
            "or a smaller `modulation`."
        )


def parse(text: str) -> tuple[str, dict[str, Any]]:
    """Split a detector's text into its name and its keyword arguments."""
    arguments = text.partition(":")[2].strip()
    name = checks.choice("detectors", name_of(text), [*registry.LAYERS, *OTHERS])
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
        if key in SET_BY_SWEEP or (name in OTHERS and key not in OTHERS[name]):
            remedy = synonyms.hint(key, ("modulation", "precision")) * (key in SET_BY_SWEEP)
            raise ValueError(
                f"`detectors`: a sweep cannot set `{key}` in {text!r}. Leave it out.{remedy}"
            )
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
        kind = checks.choice("a setting", ast.unparse(node.func), _OBJECTS)
        return _OBJECTS[kind](*positional, **options)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} is not a plain value") from None


def plain_value(word: str) -> Any:
    """The number, list, truth value or None that a word spells, or else the word."""
    try:
        return ast.literal_eval(word)
    except (SyntaxError, ValueError):
        return _WORDS.get(word.lower(), word)


def build(text: str, output: str, kind: str, bits: Any, precision: str, streams: int = 0) -> Any:
    """Build the detector that a text names, with soft output where it has that.

    This loads the framework.

    The `output` "decisions" is whichever gives the likeliest symbols soonest. `bits` is a
    number, or a tuple with one for each stream.
    """
    from sionna.phy import mimo

    from ...links.bound import MatchedFilterBound

    name, options = parse(text)
    output = "symbol" if output == "decisions" and name in OTHERS else output
    shared = {"num_bits_per_symbol": bits, "precision": precision}
    try:
        if name == "mfb":
            return MatchedFilterBound()
        if name in _LINEAR and isinstance(bits, tuple):  # the link demaps each stream
            equalizer = getattr(mimo, f"{name}_equalizer")
            return lambda y, h, s: equalizer(y, h, s, precision=precision)
        if name in _LINEAR:
            return mimo.LinearDetector(name, output, "app", kind, **shared)
        if name == "pic":
            options = {"demapping_method": "app", **options}
            return mimo.MMSEPICDetector(output, constellation_type=kind, **shared, **options)
        if name == "kbest":
            k = _Paths(min(options.get("k", _DEFAULT_K), 2 ** (bits * streams)))
            return mimo.KBestDetector(
                output, streams, k, kind, hard_out=output == "symbol", **shared
            )
        if name == "ml":
            method = options.get("demapping_method", "app")
            return mimo.MaximumLikelihoodDetector(output, method, streams, kind, **shared)
        if name == "ep":
            if kind != "qam":
                raise ValueError("Sionna's EP detector takes only QAM.")
            checks.integer("l", options.get("l", 1))
            return mimo.EPDetector(output, **shared, **options)
        layer = registry.layer(name)
        if output == "decisions":  # max-log bits spell the likeliest symbol, and are far fewer
            output, options = "bit", {**options, "demapping_method": "maxlog"}
        return layer(output, constellation_type=kind, **shared, **options)
    except (ValueError, TypeError, AssertionError) as error:
        raise ValueError(f"`detectors`: in {text!r}, {error}") from error
