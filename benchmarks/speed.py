"""Default layers beside Sionna's detectors: 16-QAM, single precision, an LMMSE SER near 1e-2."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mimo import LinearDetector
from sionna.phy.utils import sim_ber

from sionna_odemmse import MIMOLink, RKCDDetector, _figures
from sionna_odemmse.core.system import normal_equations
from sionna_odemmse.layers.inputs import prepare
from sionna_odemmse.solvers import bounds
from sionna_odemmse.solvers.problem import Matrix

from .contenders import contender, layer_for
from .samples import Samples, draw, gaussian, noise_for
from .tables import Row
from .timing import MODES, Timing, compiled, faster, race

CASES = ((4, 16, 8192), (16, 64, 1024), (32, 256, 128), (60, 80, 256), (400, 500, 4))
NOISES = {"white": "one", "diagonal": "each"}


def samples_for(n: int, m: int, batch: int, noise: str = "white") -> Samples:
    return draw(n, m, batch, noise_for(1e-2, n, m), noise=noise)


def _milliseconds(timing: Timing) -> str:
    return f"{1e3 * timing.seconds:.1f} {timing.mode}"


def _duel(data: Samples, ours: str, theirs: str = "LMMSE", more: Sequence[str] = ()) -> Row:
    """Pairs are ours / Sionna's. A reference in `more` shows as Sionna's time over its own."""
    found = race({name: contender(name) for name in (ours, theirs, *more)}, data.inputs)
    we, they = faster(found[ours]), faster(found[theirs])
    # One small batch has too few errors to compare: add more of the same shape.
    no, (batch, n) = float(data.s[..., 0, 0].real.mean()), data.x.shape[:1] + data.x.shape[-1:]
    rates = np.array([[data.ser(x.output[0]) for x in (we, they)]])
    for seed in range(1, 16_000 // data.x.size if data.x.size < 4000 else 1):
        noise = "white" if data.s.ndim == 2 else "diagonal"
        more_data = draw(n, data.y.shape[-1], batch, no, noise=noise, seed=seed)
        rates = np.vstack(
            [rates, [more_data.ser(x.function(*more_data.inputs)[0]) for x in (we, they)]]
        )
    return {
        "speed-up": round(they.seconds / we.seconds, 2),
        **{f"both {x}": round(found[theirs][x].seconds / found[ours][x].seconds, 1) for x in MODES},
        "ms": f"{_milliseconds(we)} / {_milliseconds(they)}",
        "SER [%]": " / ".join(f"{100 * x:.3f}" for x in rates.mean(0)),
        "first call [s]": f"{we.first_call:.1f} / {they.first_call:.1f}",
        "peak [MiB]": f"{we.peak} / {they.peak}",
        **{name: round(they.seconds / faster(found[name]).seconds, 1) for name in more},
    }


def against_sionna() -> Iterator[Row]:
    for noise, label in NOISES.items():
        references = ("Cholesky", "Gram") if noise == "white" else ()
        for n, m, batch in CASES:
            row = _duel(samples_for(n, m, batch, noise), "rkcd", more=references)
            yield {"(n, m)": (n, m), "batch": batch, "s": label, **row}


def other_detectors() -> Iterator[Row]:
    data = samples_for(16, 64, 1024)
    for name in ("ode", "tode", "sor"):
        yield {"case": f"{name}, (16, 64)", **_duel(data, name)}
    each = data._replace(s=np.tile(data.s, (1024, 1, 1)))  # EPDetector takes no other
    yield {"case": "oamp against EP, (16, 64)", **_duel(each, "oamp", "EP")}


def hard_channels() -> Iterator[Row]:
    """Where an iteration is at a disadvantage, and where vectors share their channel."""
    cases = {
        "(8, 8)": draw(8, 8, 2048, noise_for(1e-2, 8, 8)),
        "(16, 64), ρ = 0.7": draw(16, 64, 1024, noise_for(1e-2, 16, 64, rho=0.7), rho=0.7),
        "(60, 80), ρ = 0.7": draw(60, 80, 128, noise_for(1e-2, 60, 80, rho=0.7), rho=0.7),
        "(16, 64), coloured": draw(16, 64, 1024, 2.8, noise="coloured"),
    }
    few, rng = samples_for(16, 64, 64), np.random.default_rng(1)
    x, h = rng.choice(few.points, (64, 168, 16)), few.h[:, None]
    y = (h @ x[..., None])[..., 0] + few.s[0, 0] ** 0.5 * gaussian(rng, 64, 168, 64)
    cases["(16, 64), 168 vectors a channel"] = few._replace(y=y.astype(np.complex64), h=h, x=x)
    for label, data in cases.items():
        yield {"case": label, **_duel(data, "rkcd", more=["ode"])}


def whole_link() -> Iterator[Row]:
    """`sim_ber` on a (16, 64) `MIMOLink`: 3 points of 10 batches of 1024, once it is compiled."""
    detectors = {
        "rkcd": layer_for("rkcd", "bit"),
        "lmmse": LinearDetector("lmmse", "bit", "app", "qam", 4),
    }
    links = {
        (x, mode): compiled(MIMOLink(d, 16, 64, 4), mode)
        for x, d in detectors.items()
        for mode in MODES
    }
    times: dict[tuple[str, str], list[float]] = {key: [] for key in links}
    rates = {}
    for batches in (1, 10, 10, 10):
        for key, link in links.items():
            config.seed, began = 0, time.perf_counter()
            ber, _ = sim_ber(
                lambda batch_size, ebno_db, link=link: link(1024, ebno_db),
                [-9.0, -8.0, -7.0],
                1024,
                batches,
                verbose=False,
            )
            times[key].append(time.perf_counter() - began)
            rates[key] = float(ber[-1])
    for (name, mode), (first, *later) in times.items():
        row = {"seconds": float(np.median(later)), "first run [s]": first}
        yield {"detector": name, "mode": mode, **row, "BER at −7 dB": rates[name, mode]}


def scaling() -> Iterator[Row]:
    """RKCD under XLA at (16, 64), with ten times the batch and a hundred times the steps."""
    data = samples_for(16, 64, 10_240)
    cases = [("rkcd", 1024), ("rkcd", 10_240)]
    cases += [(f"rkcd:num_iter={steps}", 1024) for steps in (10, 1000)]
    inputs = {case: (data.y[: case[1]], data.h[: case[1]], data.s) for case in cases}
    found = race({case: contender(case[0]) for case in cases}, inputs, ["xla"])
    for text, batch in cases:
        timing = found[text, batch]["xla"]
        yield {
            "detector": text,
            "batch": batch,
            "ms": round(1e3 * timing.seconds, 1),
            "compiling [s]": round(timing.first_call - timing.seconds, 1),
            "peak [MiB]": timing.peak,
        }


def iterations() -> Iterator[Row]:
    """Steps to within 2 % of the MMSE's MSE at (60, 80), σ² = 0.1, and what the bounds cost."""
    data = draw(60, 80, 500, 0.1)
    least = np.mean(np.abs(layer_for("ode").estimate(*data.inputs) - data.x) ** 2)

    def bounded(find: Any) -> Any:
        def run(y: tf.Tensor, h: tf.Tensor, s: tf.Tensor) -> Any:
            system = normal_equations(*prepare(y, h, s, None, tf.complex64))
            return system.gram, system.matched, find(Matrix.of(system, system.noise, True))

        return run

    paper = {"damping": 2.3, "bounds": "exact", "init": "matched_filter", "precondition": False}
    variants = {
        "defaults": ({}, lambda matrix: bounds.likely(matrix, bounds.Moments.of(matrix))),
        "num_iter=100": ({"num_iter": 100}, bounds.certain),
        'bounds="exact"': ({"bounds": "exact"}, bounds.exact),
        "the paper's settings": ({"num_iter": 100, **paper}, bounds.exact),
    }
    finders = {find: bounded(find) for _, find in variants.values()}
    found = race({"none": bounded(lambda _: ()), "call": layer_for("rkcd"), **finders}, data.inputs)
    seconds = {key: faster(timings).seconds for key, timings in found.items()}
    for label, (options, find) in variants.items():
        states = RKCDDetector("equalized", **options).trajectory(*data.inputs)
        mse = np.mean(np.abs(states - data.x) ** 2, (1, 2))
        cost = (seconds[find] - seconds["none"]) / seconds["call"]
        yield {
            "RKCD": label,
            "steps": int(np.flatnonzero(mse > 1.02 * least).max()) + 1,
            "bounds, as a share of a default call": f"{round(100 * cost)} %",
        }


def plot(rows: list[Row], path: Path) -> None:
    figure, (ax,) = _figures.panels(1, 1, "Default RKCD against Sionna's lmmse_equalizer")
    names = {"one": "one s for the batch", "each": "a diagonal s for each sample"}
    for index, (label, name) in enumerate(names.items()):
        ratios = [row["speed-up"] for row in rows if row["s"] == label]
        places = np.arange(len(ratios)) + 0.4 * index - 0.2
        bars = ax.bar(places, ratios, 0.38, color=_figures.COLOURS[index + 1], label=name)
        ax.bar_label(bars, fmt="%.1f×", padding=2, bbox={"color": "white", "pad": 0})
    ax.axhline(1, color="black", linestyle=":", label="as fast as Sionna")
    ax.set_xticks(range(len(CASES)), [f"({n}, {m})" for n, m, _ in CASES])
    ax.set(xlabel="(streams, antennas)", ylabel="Sionna's time over ours, each in its faster mode")
    ax.grid(False, axis="x")
    ax.set_axisbelow(True)
    ax.legend()
    _figures.save(figure, path)
