"""Simulates the batches of a sweep. The same class serves local runs and cluster workers."""

import contextlib
import importlib.metadata
import math
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np
import sionna
from sionna.phy.mapping import Constellation

from ... import __version__
from ...backend import ops
from ...layers.base import DetectorBase
from ...layers.calls.reports import outcome
from ...layers.interface.constellations import make_constellation
from ...layers.legacy import as_in_version_0_2
from ...links import fading
from ...links.chain import Chain
from ...links.detection import Decisions, Frames, by_vector
from ...links.own import OwnLink, UnfitLink
from ...links.uplink import Uplink
from ...utils.files import one_line
from ..setup import kinds
from ..setup.study import Study
from ..storage.counts import Counts, Outcome, counted
from ..storage.record import MARKS, Batch, Machine, Probe
from .costs import multiplications
from .detector_runner import DetectorRunner

# Sionna has one random generator for the whole process.
_GENERATOR = threading.Lock()
_PROBE_INDEX, _PROBE_SIZE = 2**32 - 1, 64
_MARKED = 2**14  # decisions, of which another CPU's rounding hardly ever turns one
_Excerpts = tuple[list[float], list[list[float]]]  # of the samples, and of each detector's output


def versions() -> dict[str, str]:
    found = {module.__name__: module.__version__ for module in (sionna, ops.FRAMEWORK, keras, np)}
    return {"sionna_odemmse": __version__, **found, "scipy": importlib.metadata.version("scipy")}


def machine() -> Machine:
    return Machine(versions(), ops.device_kind())


@contextlib.contextmanager
def _naming_in_errors(label: str, source: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if isinstance(source, str):  # whose messages name it already
            raise
        raise ValueError(f"`detectors`: in {one_line(label)!r}, {error}") from error


def _gist(error: Exception) -> str:
    """An error's type and cause in one line.

    Keras and TensorFlow put a traceback before the cause, and the arguments after it.
    """
    text = str(error).split("Arguments received by")[0].split("\t [[")[0].strip()
    return f"{type(error).__name__}: {one_line(text.rpartition(chr(10))[2])[:200]}"


def _excerpt(arrays: list[np.ndarray]) -> list[float]:
    """A few entries from all over each array. A value that JSON cannot hold is 0."""
    rng, found = np.random.RandomState(0), []
    for array in arrays:
        picked = np.ravel(array)[rng.randint(array.size, size=_PROBE_SIZE)].real
        found += [float(f"{x:.6g}") if np.isfinite(x) else 0.0 for x in picked]
    return found


def _marks(wrong: list[np.ndarray]) -> list[float]:
    """The parities of the errors in groups of bits, which each changed decision turns."""
    bits = np.ravel(wrong)
    picked = bits[np.random.RandomState(0).permutation(bits.size)[:_MARKED]]
    return [float(picked[k::MARKS].sum() % 2) for k in range(MARKS)]


def _link(study: Study, points: Constellation) -> Any:
    settings = study.settings
    n, m, precision = settings.num_streams, settings.num_rx_ant, settings.precision
    if settings.is_own:
        return OwnLink(study.link, settings.seed, precision)
    if settings.link == kinds.PUSCH:
        return Uplink(settings.slot, settings.model, m, points, precision, repeated=True)
    draw = fading.build(settings.model, settings.blocks, n, m, study.channels, None, precision)
    shared = settings.blocks, settings.csi_error, settings.code, settings.passes, precision
    return Chain(points, n, m, draw, *shared, settings.stream_bits, repeated=True)


class Simulator:
    """A link `send`s a batch once, and then lets each detector `receive` it."""

    def __init__(self, study: Study) -> None:
        self._settings = settings = study.settings
        points = make_constellation(
            settings.constellation_type, settings.bits_per_symbol, None, settings.precision
        )
        self._link = _link(study, points)
        self._user_bits = getattr(self._link, "user_bits", [])
        self._named = list(zip(settings.labels, study.detectors, strict=True))
        self._reference = study.reference or settings.labels[0]
        early = study.began_with.startswith(("0.1.", "0.2."))
        self._as_begun = as_in_version_0_2 if early else contextlib.nullcontext
        self._runners = []
        for label, source in self._named:
            with _naming_in_errors(label, source), self._as_begun():
                self._runners.append(DetectorRunner(source, settings, points))

    def _send(self, ebno_db: float, index: int) -> tuple[Frames, np.ndarray]:
        """The frames of a point's batch number `index`, and the seed of the detectors' own draws.

        Both depend on `ebno_db`, `index` and the sweep's seed alone.
        """
        point = int(np.float64(ebno_db).view(np.uint64))
        seeds = np.random.SeedSequence(self._settings.seed, spawn_key=(point, index))
        for_channel, for_detector = seeds.generate_state(6, np.uint64).view(np.int64).reshape(2, 3)
        with ops.seeded(for_channel):
            frames = self._link.send(self._settings.batch_size, ops.constant(ebno_db, ops.float64))
        return frames, for_detector

    def _receive(self, runner: DetectorRunner, frames: Frames, seed: np.ndarray) -> Decisions | str:
        """A detector's decisions on these frames, or the error that it raised."""
        runner.seconds, runner.reports = 0.0, []
        try:
            with ops.seeded(seed), self._as_begun():
                return self._link.receive(runner.detector, frames, runner)
        except (ImportError, MemoryError, OSError, UnfitLink):
            raise  # the faults of the machine or the link, after which the sweep can be resumed
        except Exception as error:
            if ops.is_out_of_memory(error):
                raise MemoryError(_gist(error)) from error
            runner.reports = []
            return _gist(error)

    def probe(self, ebno_db: float) -> Probe:
        """Run one extra batch, and return an excerpt of its samples and outputs.

        This also compiles the detectors, which their times must not include.
        """
        with _GENERATOR:
            frames, seed = self._send(ebno_db, _PROBE_INDEX)
            if self._settings.is_own:
                samples, outputs = self._try_own_link(frames)
            else:
                samples, outputs = self._try_detectors(frames, seed)
        pairs = zip(self._settings.labels, self._runners, strict=True)
        untrained = [label for label, runner in pairs if runner.is_untrained()]
        units, (blocks, bits) = None, frames.bits.shape[1:]
        if self._settings.link != kinds.FLAT:
            units = {"bit": sum(self._user_bits) or blocks * bits, "symbol": 0, "block": blocks}
        return Probe(ebno_db, samples, outputs, untrained, units, self._user_bits)

    def _try_detectors(self, frames: Frames, seed: np.ndarray) -> _Excerpts:
        """One that fails even on Gaussian channels is wrongly set up, and its error is raised."""
        for named, runner in zip(self._named, self._runners, strict=True):
            if isinstance(self._receive(runner, frames, seed), str):
                with ops.seeded(seed), _naming_in_errors(*named), self._as_begun():
                    h = ops.complex_normal(ops.dims(frames.h), 1.0, self._settings.precision)
                    self._link.receive(runner.detector, frames._replace(h=h), runner)
        samples = _excerpt([ops.to_numpy(frames.y), ops.to_numpy(frames.h)])
        return samples, [_excerpt(x.output) for x in self._runners]

    def _try_own_link(self, call: Any) -> _Excerpts:
        """A user's model shows only its bits, so error counts and marks stand for its output."""
        settings, outputs, trials = self._settings, [], self._link.trials(call)
        for (label, source), runner in zip(self._named, self._runners, strict=True):
            try:
                wrong = [self._link.receive(runner.detector, x).bits != x.bits for x in trials]
            except (ImportError, MemoryError, OSError, UnfitLink):
                raise
            except Exception as error:
                made = (
                    f" As text, it is made for `num_streams` of {settings.num_streams} and a "
                    f"`modulation` of {settings.modulation}, and gives LLRs."
                )
                raise ValueError(
                    f"`link` fails with the detector {one_line(label)!r} ({_gist(error)})."
                    + made * isinstance(source, str)
                ) from error
            sums = [float(x.ravel()[k::4].sum()) for x in wrong[:2] for k in range(4)]
            outputs.append(sums + _marks(wrong))
        self._link.check_repeats(self._runners[0].detector, call)
        return _excerpt([call.bits]), outputs

    def run(self, ebno_db: float, start: int, stop: int, columns: Iterable[int] = ()) -> Batch:
        """The counts of a point's frames from `start` to `stop`, which lie in one batch.

        Only the detectors in these `columns` run, or else all.
        """
        size, labels = self._settings.batch_size, self._settings.labels
        kept, found = slice(start % size, start % size + stop - start), dict[str, Outcome]()
        failures = {}
        with _GENERATOR:
            frames, seed = self._send(ebno_db, start // size)
            chosen = {labels[k]: self._runners[k] for k in columns or range(len(labels))}
            decisions = {x: self._receive(runner, frames, seed) for x, runner in chosen.items()}
        for label, decided in decisions.items():
            if isinstance(decided, str):
                failures[label] = decided
                if frames.bits is None:
                    raise UnfitLink(
                        f"`link` fails with every detector at {ebno_db:g} dB ({decided})."
                    )
                decided = Decisions(frames.bits, frames.symbols, np.zeros(size, bool))
            found[label] = self._outcome(chosen[label], frames, decided)
        how = found.get(self._reference), kept, self._settings.frames_per_drop
        counts = (counted(found[x], *how) if x in found else Counts() for x in labels)
        return Batch(tuple(counts), failures)

    def _outcome(self, runner: DetectorRunner, frames: Frames, decided: Decisions) -> Outcome:
        unconverged, unstable, imprecise, cost = self._by_vector(runner)
        # Neither NaN nor an unstable circuit may ever look good.
        nan = ~ops.to_numpy(decided.valid) & ~unstable.any(1)
        failed = (nan | unstable.any(1))[:, None, None]
        bits, symbols = (
            np.zeros((len(nan), 0, 0), bool)
            if a is None
            else (ops.to_numpy(a) != ops.to_numpy(b)) | failed
            for a, b in ((frames.bits, decided.bits), (frames.symbols, decided.symbols))
        )
        sizes = np.array(self._user_bits, int)
        if sizes.size:  # A shorter block repeats its bits.
            bits &= np.arange(bits.shape[2]) < sizes[:, None]
        errors = np.array([bits.sum((1, 2)), symbols.sum((1, 2)), bits.any(2).sum(1)], int)
        lost = sizes * np.any(bits[:, : sizes.size], 2)
        return Outcome(errors, nan, unconverged, unstable, imprecise, runner.seconds, cost, lost)

    def _by_vector(self, runner: DetectorRunner) -> tuple[np.ndarray, ...]:
        """Which vectors are unconverged, unstable and imprecise, and their multiplications.

        Each is [frames, uses], with no uses where it is not known.
        """
        shape = self._settings.batch_size, self._settings.vectors_per_frame
        reports, blocks = runner.reports, self._settings.blocks
        if blocks.length > 1 and isinstance(runner.detector, DetectorBase):
            reports = [by_vector(blocks, ops.as_tensor(x), math.prod(shape)) for x in reports]
        found = [outcome(x) for x in reports if math.prod(x.shape[:-1]) == math.prod(shape)]
        unknown = np.zeros((shape[0], 0), bool)
        cost = multiplications(runner.source, runner.detector, self._settings, found)
        cost = unknown if cost is None else np.broadcast_to(cost, math.prod(shape)).reshape(shape)
        if not found:
            return unknown, unknown, unknown, cost
        unstable = np.any([x.iterations < 0 for x in found], 0)
        imprecise, unconverged = np.any([x.imprecise for x in found], 0), ~found[-1].converged
        return *(x.reshape(shape) for x in (unconverged, unstable, imprecise)), cost
