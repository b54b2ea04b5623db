"""Uncoded error rates beside Sionna's detectors, and the calibration of `no_eff`."""

import itertools
from collections.abc import Iterator

import numpy as np
from sionna.phy.mimo import EPDetector, lmmse_equalizer

from sionna_odemmse import SweepResult, sweep
from sionna_odemmse.sweeps.setup.detectors import build

from .samples import draw, noise_for
from .tables import Row
from .timing import compiled

SIZES = ((4, 16), (8, 8), (16, 64), (60, 80))
LINEAR = ("ode", "tode", "rkcd", "sor")


def _equalizers(*names: str, bits: int = 4) -> dict:
    layers = {name: build(name, "equalized", "qam", bits, "single") for name in names}
    return {name: compiled(layer, "graph") for name, layer in layers.items()}


def error_rates() -> Iterator[Row]:
    linear = _equalizers(*LINEAR)
    for n, m in SIZES:
        worst = dict.fromkeys(LINEAR, 0.0)
        cases = itertools.product((2, 4, 6), (0, 0.7), ("white", "coloured"), (0.2, 3e-3))
        for seed, (bits, rho, noise, ser) in enumerate(cases):
            no = noise_for(ser, n, m, bits, rho=rho)
            if ser < 0.01 and (noise == "coloured") != bool(rho):
                continue  # these need the most samples: half of them
            batch = (100_000 if ser < 0.01 else 20_000) // n
            data = draw(n, m, batch, no, bits=bits, rho=rho, noise=noise, seed=seed)
            reference = data.ser(lmmse_equalizer(*data.inputs)[0])
            for name in LINEAR if 1e-3 <= reference <= 0.3 else ():
                change = data.ser(linear[name](*data.inputs)[0]) / reference - 1
                worst[name] = max(worst[name], change, key=abs)
        yield {"(n, m)": (n, m), **{name: f"{100 * x:+.1f} %" for name, x in worst.items()}}

    for n, m, bits, no in ((16, 32, 2, 0.1), (8, 8, 2, 0.04), (32, 32, 4, 0.01)):
        data = draw(n, m, 100_000 // n, no, bits=bits, gain=m**-0.5)
        detectors = {
            "lmmse": lmmse_equalizer,
            **_equalizers("rkcd", "oamp", "oamp:variant=ep", bits=bits),
        }
        rates = {name: data.ser(detect(*data.inputs)[0]) for name, detect in detectors.items()}
        s = np.broadcast_to(data.s, (len(data.y), m, m))
        indices = compiled(EPDetector("symbol", bits, hard_out=True), "graph")(data.y, data.h, s)
        yield {
            "(n, m)": (n, m),
            "bits": bits,
            "σ²": no,
            **rates,
            "ep": data.ser(data.points[indices]),
        }


def calibration() -> Iterator[Row]:
    """The range, over the channels and two SNRs, of the mean of |x_hat − x|²/no_eff."""
    early = ("rkcd:num_iter=3", "sor:num_iter=3", "ode:t=0.02", "tode:t=0.02")
    fast = ("rkcd:soft_output=fast", "rkcd:num_iter=3,soft_output=fast")
    equalizers = _equalizers("ode", "tode", "rkcd", "sor", *early, *fast)
    ratios: dict = {name: {size: [] for size in SIZES} for name in equalizers}
    cases = itertools.product(SIZES, (0, 0.7), (0, 20), (2, 40))
    for seed, ((n, m), rho, spread, sinr) in enumerate(cases):
        data = draw(n, m, 40_000 // n, (m - n + 1) / sinr, rho=rho, spread_db=spread, seed=seed)
        for name, equalize in equalizers.items():
            x_hat, no_eff = equalize(*data.inputs)
            ratios[name][n, m].append(np.mean(np.abs(x_hat - data.x) ** 2 / no_eff))
    for name, found in ratios.items():
        yield {"detector": name, **{str(k): f"{min(v):.2f}–{max(v):.2f}" for k, v in found.items()}}


def curves() -> SweepResult:
    """The picture of error rates on the benchmarks' page."""
    detectors = {"Sionna's LMMSE": "lmmse", "RKCD": "rkcd", "ODE-MMSE": "ode", "OAMP": "oamp"}
    detectors |= {"Sionna's EP": "ep", "our EP": "oamp:variant=ep"}
    link = {"num_streams": 4, "num_rx_ant": 8, "tx_corr": 0.7, "rx_corr": 0.7}
    return sweep(detectors, **link, ebno_db=np.arange(-2, 13, 2), max_frames=50_000, progress=False)
