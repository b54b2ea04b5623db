"""One detector of a sweep, whatever it came as: built, compiled where that is safe, and timed."""

import contextlib
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
from sionna.phy import Block
from sionna.phy.mapping import Constellation

from ...backend import ops
from ...layers.base import DetectorBase, has_kernel
from ...layers.calls.reports import collect_convergence
from ...links.compatibility import check_detector
from ..setup import detectors
from ..setup.settings import Settings
from ..setup.study import ModelFile


def _loaded(file: ModelFile) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.keras")).write_bytes(file.content)
        try:
            return keras.saving.load_model(path, compile=False)
        except (TypeError, ValueError, OSError) as error:
            raise ValueError(
                f"Keras cannot load {file.name} ({error!s:.200}). A model with layers of your "
                "own must be loaded in Python, and passed to sweep."
            ) from error


def _adapted(model: keras.Model) -> Callable[..., Any]:
    """A functional Keras model as a detector of (y, h, s).

    The model takes y and h, and then s, or the noise variance, or nothing.
    """

    def detect(y: Any, h: Any, s: Any) -> Any:
        no = ops.mean(ops.real(ops.diagonal(s)), -1)
        noise = [{1: no, 2: no[:, None]}.get(len(x.shape), s) for x in model.inputs[2:3]]
        return model([y, h, *noise])

    return detect


class DetectorRunner:
    """A callable that runs one detector of a sweep, times it and checks its output.

    After each call, `seconds` has grown, and `reports` holds what its layers said of it.
    """

    def __init__(self, source: Any, settings: Settings, points: Constellation) -> None:
        detector, coded = source, settings.coded or settings.is_own
        if isinstance(source, str):
            output, kind = "bit" if coded else "decisions", settings.constellation_type
            bits = settings.stream_bits or settings.bits_per_symbol
            detector = detectors.build(
                source, output, kind, bits, settings.precision, settings.num_streams
            )
        elif isinstance(source, ModelFile):
            detector = _loaded(source)
        own = [x for x in getattr(detector, "layers", ()) if isinstance(x, DetectorBase)]
        self._parts = detector, *own
        for part in () if settings.is_own else self._parts:  # which gets the detector as it is
            check_detector(part, points, settings.precision, coded, settings.stream_bits)
        # Tracing would freeze whatever a plain function does in NumPy.
        compiles = isinstance(detector, keras.Layer | Block) or isinstance(source, str)
        if (
            isinstance(detector, keras.Model)
            and getattr(detector, "inputs", None)
            and not settings.is_own
        ):
            detector = _adapted(detector)
        self.source, self.detector, self.seconds = source, detector, 0.0
        self.reports: list[Any] = []
        self.output: list[np.ndarray] = []

        def with_reports(*given: Any, **named: Any) -> Any:
            with collect_convergence() as reports, ops.evaluating(detector):
                return detector(*given, **named), reports

        foreign = not isinstance(source, str | DetectorBase)
        self._run = ops.traced(with_reports, autograph=foreign) if compiles else with_reports
        # A graph would gain nothing over a kernel, and takes a second to trace.
        direct = has_kernel(detector, settings.num_streams, settings.num_rx_ant)
        self._run_on_cpu = with_reports if direct else self._run

    def is_untrained(self) -> bool:
        """Whether a layer of ours in the detector has learnt nothing.

        That shows only where its weights do not begin at random.
        """
        for layer in (x for x in self._parts if isinstance(x, DetectorBase)):
            if all(x.name == "points" for x in layer.trainable_weights):  # which a config holds
                continue
            with contextlib.suppress(ValueError, TypeError):  # A user's layer may defy copying.
                now, new = layer.get_weights(), layer.from_config(layer.get_config()).get_weights()
                if len(now) == len(new) and all(map(np.array_equal, now, new)):
                    return True
        return False

    def __call__(self, *given: Any, **named: Any) -> Any:
        if not isinstance(self.source, str):  # A copy, which the user's code may change in place.
            given, named = tuple(x + 0 for x in given), {k: x + 0 for k, x in named.items()}
        began = time.perf_counter()
        run = self._run_on_cpu if ops.is_on_cpu(given[0]) else self._run
        found, reports = run(*given, **named)
        parts = list(found) if isinstance(found, tuple | list) else [found]
        self.output = [ops.to_numpy(x) for x in parts]
        self.seconds += time.perf_counter() - began
        self.reports += reports
        leading = (*given[0].shape[:-1], given[1].shape[-1])
        if len(parts) > 2 or any(
            x.dtype.kind not in "biufc" or x.shape[: len(leading)] != leading for x in self.output
        ):
            raise ValueError(
                "it must return LLRs, symbol logits, symbols or (x_hat, no_eff), with the axes "
                f"[batch, streams] first, but returned the shapes {[x.shape for x in self.output]}."
            )
        cdtype = given[0].dtype
        dtypes = {"c": cdtype, "i": ops.int32, "u": ops.int32}
        parts = [
            ops.constant(x, dtypes.get(x.dtype.kind, ops.real_dtype(cdtype))) for x in self.output
        ]
        if len(parts) == 2:
            return ops.cast(parts[0], cdtype), ops.real(parts[1])
        if parts[0].dtype.is_complex:
            raise ValueError("it returned complex estimates alone. Return (x_hat, no_eff).")
        return parts[0]
