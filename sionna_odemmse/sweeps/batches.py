"""Simulates one batch of a sweep. The same function serves local runs and cluster workers."""

import functools
import importlib.metadata
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import __version__
from . import detectors, memory
from .counts import Counts
from .settings import MODULATIONS, Settings

# Sionna has one random generator for the whole process.
_GENERATOR = threading.Lock()


def versions() -> dict[str, str]:
    import keras
    import sionna
    import tensorflow

    found = {module.__name__: module.__version__ for module in (sionna, tensorflow, keras, np)}
    return {"sionna_odemmse": __version__, **found, "scipy": importlib.metadata.version("scipy")}


class Simulator:
    """The link and detectors of a sweep, each traced once."""

    def __init__(self, settings: Settings) -> None:
        memory.check_fits(settings)
        import tensorflow as tf

        from ..layers.constellations import make_constellation
        from ..links import fading
        from ..links.chain import Chain

        self._settings = settings
        kind, bits = MODULATIONS[settings.modulation]
        output = "symbol" if settings.coderate is None else "bit"
        built = [
            detectors.build(text, output, kind, bits, settings.precision)
            for text in settings.detectors
        ]
        n, m, precision = settings.num_streams, settings.num_rx_ant, settings.precision
        draw = fading.correlated(
            n, m, settings.tx_corr or 0, settings.rx_corr or 0, None, precision
        )
        points = make_constellation(kind, bits, None, precision)
        link = Chain(points, n, m, draw, settings.code, settings.passes, precision)

        def counter(detector: Any) -> Callable[[Any], Any]:
            def errors_by_frame(frames: Any) -> Any:
                decided = link.receive(detector, frames)
                wrong = frames.bits != decided.bits
                return (
                    decided.valid,
                    tf.math.count_nonzero(wrong, [1, 2]),
                    tf.math.count_nonzero(frames.symbols != decided.symbols, [1, 2]),
                    tf.math.count_nonzero(tf.reduce_any(wrong, 2), 1),
                )

            spec = tf.nest.map_structure(tf.TensorSpec.from_tensor, self._send.structured_outputs)
            return tf.function(errors_by_frame, autograph=False).get_concrete_function(spec)

        send = tf.function(
            lambda ebno_db: link.send(settings.frames_per_batch, ebno_db), autograph=False
        )
        self._send = send.get_concrete_function(tf.TensorSpec([], tf.float64))
        self._counters = [counter(detector) for detector in built]

    def run(self, ebno_db: float, index: int) -> tuple[Counts, ...]:
        """Batch number `index` of a point. Its samples depend on these two and the seed alone."""
        from sionna.phy import config

        settings, generator = self._settings, config.tf_rng
        point = int(np.float64(ebno_db).view(np.uint64))
        seeds = np.random.SeedSequence(settings.seed, spawn_key=(point, index))
        channel_state, detector_state = (
            seeds.generate_state(6, np.uint64).view(np.int64).reshape(2, 3)
        )
        wanted = settings.frame_limit - index * settings.frames_per_batch
        before, counts = generator.state.numpy(), []
        try:
            generator.reset(channel_state)
            frames = self._send(np.float64(ebno_db))
            for counter in self._counters:
                generator.reset(detector_state)
                counts.append(_count(*(x.numpy()[:wanted] for x in counter(frames))))
        finally:
            generator.reset(before)
        return tuple(counts)


def _count(valid: np.ndarray, *errors: np.ndarray) -> Counts:
    sums = [int(np.sum(each[valid] ** power)) for each in errors for power in (1, 2)]
    return Counts(int(valid.sum()), int((~valid).sum()), *sums)


_simulator = functools.lru_cache(maxsize=1)(Simulator)


def prepare(settings: Settings) -> dict[str, str]:
    """Build the simulator, which checks the detectors' settings; returns the package versions."""
    with _GENERATOR:
        _simulator(settings)
    return versions()


def run_batch(settings: Settings, ebno_db: float, index: int) -> tuple[Counts, ...]:
    with _GENERATOR:
        return _simulator(settings).run(ebno_db, index)
