"""What it gains to share a 3GPP drop between vectors, and whether the intervals still hold."""

import time
from collections.abc import Iterator

import numpy as np
from sionna.phy import config

from sionna_odemmse import MIMOLink
from sionna_odemmse.backend import ops
from sionna_odemmse.links.models import VECTORS_PER_DROP
from sionna_odemmse.sweeps.reporting.required_ebno import Curve
from sionna_odemmse.sweeps.running.batches import Simulator
from sionna_odemmse.sweeps.setup.study import Study
from sionna_odemmse.sweeps.storage.counts import DROP_BURST, Counts, rate

from .detectors import layer_for
from .tables import Row

# The Eb/N0 is that at which LMMSE has a BER near 1e-3, with 16-QAM.
CASES = [("umi", 4, 16, 2), ("uma", 4, 16, 2), ("cdl-c", 4, 16, 8), ("cdl-a", 2, 8, 19)]
CASES += [("cdl-d", 1, 4, 5), ("umi", 2, 4, 14)]
DETECTORS = ("lmmse", "ode", "rkcd", "sor", "oamp")
SECONDS, RUNS = 4.0, 2000


def bit_errors(
    channel: str, n: int, m: int, ebno_db: float, drops: int, detector: str = "ode"
) -> np.ndarray:
    """Of each vector, [drops, vectors]."""
    config.seed = 0
    link = MIMOLink(layer_for(detector, "bit"), n, m, 4, channel=channel)
    batches = (link(500 * VECTORS_PER_DROP, ebno_db) for _ in range(drops // 500))
    wrong = [ops.to_numpy(sent) != ops.to_numpy(decided) for sent, decided in batches]
    return np.reshape(wrong, (-1, VECTORS_PER_DROP, 4 * n)).sum(-1)


def coverage(errors: np.ndarray, units: int, most: int, target: int, runs: int) -> list[float]:
    """Of the BER's and BLER's intervals, for points that draw from these drops.

    A point takes up to `most` of them, 20 at a time, and ends early as a sweep's does.
    """
    rng, covered = np.random.default_rng(0), []
    bits, blocks = errors.sum(1), (errors > 0).sum(1)
    for _ in range(runs):
        drawn = rng.integers(len(errors), size=most)
        enough = np.cumsum(blocks[drawn]) ** 2 > target * np.cumsum(blocks[drawn] ** 2)
        drawn = drawn[: 20 * (1 + np.append(enough[19::20], True).argmax())]
        for pool, size in ((bits, errors.shape[1] * units), (blocks, errors.shape[1])):
            own = pool[drawn]
            _, low, high = rate(own.sum(), own @ own, len(own), size, DROP_BURST)
            covered.append((low or 0) <= pool.mean() / size <= high)
    return np.reshape(covered, (-1, 2)).mean(0).tolist()


def _curves(errors: np.ndarray, units: int) -> list[Curve]:
    """From the bit errors [detector, point, drop], with the points at 0 and 1."""
    frames = errors.shape[-1] * VECTORS_PER_DROP

    def counts(own: np.ndarray, first: np.ndarray) -> Counts:
        return Counts(frames, 0, own.sum(), own @ own, paired=frames, bit_shared=own @ first)

    points = ([*map(counts, own, errors[0])] for own in errors)
    return [Curve([0, 1], x, "bit", units, lambda k: k // VECTORS_PER_DROP) for x in points]


def _crossings(errors: np.ndarray, units: int, drops: int) -> list[float]:
    """The coverage of the first detector's required Eb/N0, and of the second one's gap to it."""
    rng, covered = np.random.default_rng(0), (list[bool](), list[bool]())
    target = np.exp(np.log(errors.mean(-1)).mean()) / (units * VECTORS_PER_DROP)
    first, second = _curves(errors, units)
    truths = first.required(target), second.gap_to(first, target)
    for _ in range(RUNS):
        drawn = rng.integers(errors.shape[-1], size=(1, 2, drops))
        first, second = _curves(np.take_along_axis(errors, drawn, -1), units)
        found = first.required(target), second.gap_to(first, target)
        for own, estimate, truth in zip(covered, found, truths, strict=True):
            if estimate and estimate.low is not None:
                own.append(estimate.low <= truth.value <= estimate.high)
    return [float(np.mean(x)) for x in covered]


def required_ebno() -> Iterator[Row]:
    """The coverage of `ebno_db` and `gap_db`, between two points that are 8 dB apart."""
    for channel, n, m, ebno_db in CASES:
        for other in ("zf", "list") if n > 1 else ():
            errors = np.array(
                [
                    [bit_errors(channel, n, m, ebno_db + step, 2000, x).sum(1) for step in (-6, 2)]
                    for x in ("ode", other)
                ]
            )
            if not errors.any(-1).all():  # the curve then has no crossing to cover
                continue
            covered = np.array([_crossings(errors, 4 * n, drops) for drops in (100, 400, 1560)])
            row: Row = {"channel": channel, "(n, m)": (n, m), "beside LMMSE": other}
            for name, own in zip(("ebno_db", "gap_db"), covered.T, strict=True):
                row[name] = " ".join(f"{x:.3f}" for x in own)
            yield row


def _speed(channel: str, n: int, m: int, ebno_db: float, **options: int) -> float:
    """The vectors that a sweep of five detectors counts in a second."""
    study = Study.of(DETECTORS, channel=channel, num_streams=n, num_rx_ant=m, **options)
    simulator, size = Simulator(study), study.settings.batch_size
    simulator.probe(ebno_db)
    began, done = time.perf_counter(), 0
    while time.perf_counter() - began < SECONDS:
        simulator.run(ebno_db, done, done + size)
        done += size
    return done / (time.perf_counter() - began)


def gain() -> Iterator[Row]:
    """The time for one width of the BER's interval: with a drop for each vector, over the default.

    The width is the root of a vector's share of the variance, over the number of vectors.
    """
    for channel, n, m, ebno_db in CASES:
        alone, shared = (_speed(channel, n, m, ebno_db, **x) for x in ({"frames_per_drop": 1}, {}))
        errors = bit_errors(channel, n, m, ebno_db, 3000)
        worth = errors.var() / errors.mean(1).var()
        plans = ((100, 500), (1560, 500), (1560, 10))
        covered = np.array([coverage(errors, 4 * n, *plan, RUNS) for plan in plans])
        yield {
            "channel": channel,
            "(n, m)": (n, m),
            "BER": float(errors.mean() / (4 * n)),
            "vectors a second, alone": alone,
            "shared": shared,
            "a drop's worth in vectors": float(worth),
            "gain": float(shared / alone * worth / VECTORS_PER_DROP),
            "coverage, BER": " ".join(f"{x:.3f}" for x in covered[:, 0]),
            "coverage, BLER": " ".join(f"{x:.3f}" for x in covered[:, 1]),
        }
