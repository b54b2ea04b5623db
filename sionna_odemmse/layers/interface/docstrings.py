"""The parts of the public docstrings that the layers share, so that each one's help is whole."""

import inspect
import re
from typing import TypeVar

T = TypeVar("T")

_INPUTS = """\
y : [..., m], complex
    The vectors received at m antennas.
h : [..., m, n], complex
    The channels of n streams. Batch dimensions broadcast as in NumPy.
s : [..., m, m], complex, or a scalar
    The noise covariance, or its variance.
prior : [..., n, num_bits_per_symbol] or [..., n, num_points], real, optional
    The LLRs of the bits, or the logits of the symbols if `output` is "symbol", as for Sionna's
    `MMSEPICDetector`.
no : real, broadcastable to [...], keyword
    The noise variance, in place of `s`. It may also have a last axis of size 1."""

_PARTS = {
    "inputs": _INPUTS,
    "shared_arguments": """\
output : "bit" | "symbol" | "equalized"
    What a call returns; see Output.
demapping_method : "app" | "maxlog"
    How the LLRs follow from the symbols' logits.
constellation_type : "qam" | "pam" | "custom"
    The kind of constellation. "custom" needs `constellation`.
num_bits_per_symbol : int, list of int or None
    The size of the constellation, such as 4 for 16-QAM. A linear layer that only equalizes needs
    none. A list, such as [6, 6, 2, 2], gives each stream its own QAM, up to 1024-QAM. Outputs and
    priors then have the size of the largest, with each stream's own bits or points first. The other
    LLRs are 0, the other logits are −1e30, and both are ignored in a prior.
constellation : sionna.phy.mapping.Constellation or None
    The constellation, in place of the last two. Points that are a variable become the layer's
    weight `points`.
hard_out : bool
    Whether to return decisions in place of LLRs or logits.
precision : "single" | "double" | None
    None takes Sionna's setting.
device : str or None
    Where the layer computes, under Sionna 2 only. None takes Sionna's setting. It is not saved.""",
    "eta": """\
eta : float or None
    The regularisation η. None takes the noise variance, which gives the MMSE estimate.""",
    "soft_output": """\
soft_output : "auto" | "exact" | "fast" | "diagonal"
    How the gain and `no_eff` are found: by whichever suits of the next two, exactly in O(n³), or
    approximately in O(n²). "diagonal" is the literature's shortcut in O(n), with the gain
    Gᵢᵢ/(Gᵢᵢ + σ²) and the variance σ²/Gᵢᵢ, which overlooks all interference.""",
    "flow_arguments": """\
solver : "exact" | "euler" | "rk4"
    The closed form, Euler's method, or the classical Runge–Kutta method.
step_size : float or None
    The step of "euler" and "rk4". None takes a stable one for each channel.
max_iter : int
    The most steps, unless `t` and `step_size` fix their number. No flow takes more than 10⁷.
init : "matched_filter" | "zeros"
    The state at the time 0: Hᴴy, or 0.
analog_noise : float
    The intensity a of the circuit's own noise √a·dW, drawn from Sionna's generator.
circuit : Circuit, OpticalCircuit or None
    The imperfections of electronic or optical hardware. The soft output is then exact.""",
    "call": f"""\
**kwargs
    Keras's `name` and `trainable`.

Input
-----
{_INPUTS}
precision : "single" | "double" | None, keyword
    That of `x_hat` and `no_eff`, which Sionna's `LinearDetector` asks for. None takes the layer's.

Output
------
llr : [..., n, num_bits_per_symbol], real
    For "bit": the LLRs ln p(1)/p(0), or with `hard_out` the bits. With a `prior` they are
    extrinsic. A sample with NaN or Inf in its input gets NaN.
logits : [..., n, num_points], real
    For "symbol": the logits, or with `hard_out` the indices [..., n] as int32, with −1 for NaN.""",
    "equalized": """\
x_hat, no_eff : [..., n], complex and real
    For "equalized": the unbiased estimates and their error variances, like `lmmse_equalizer`.""",
    "samples": """\
>>> from sionna.phy.channel import FlatFadingChannel
>>> from sionna.phy.mapping import QAMSource
>>> y, h = FlatFadingChannel(4, 8, return_channel=True)(QAMSource(4)([100, 4]), 0.1)""",
}


def completed(item: T) -> T:
    """A decorator that fills the shared parts into a docstring's braces."""
    text = item.__doc__
    item.__doc__ = text and re.sub(
        r"(?m)^{(\w+)}$", lambda x: _PARTS.get(x[1], x[0]), inspect.cleandoc(text)
    )
    return item
