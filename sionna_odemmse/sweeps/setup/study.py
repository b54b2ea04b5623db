"""A sweep's settings, with what they only describe: the user's own detectors and channels."""

import dataclasses
import hashlib
import inspect
import io
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import __version__
from ...links import models, zeros
from ...utils import checks
from ...utils.files import one_line
from . import detectors as texts
from .kinds import FLAT, OWN, PUSCH
from .settings import MAX_DB, USUAL_TARGETS, Settings

_DEPTH = 4  # of closures and attributes that are searched for weights
_WITHOUT_EFFECT = ("name", "trainable", "config_version")  # on a layer's output
# Where these are left open, a stored sweep keeps the values that it began with.
_SAMPLING = ("batch_size", "skip_zeros", "frames_per_drop")


class ModelFile(NamedTuple):
    """A .keras file's content, which can travel to a cluster."""

    name: str
    content: bytes


class Study(NamedTuple):
    settings: Settings
    detectors: tuple[Any, ...]  # text, a `ModelFile` or a callable
    channels: np.ndarray | None
    left_open: tuple[str, ...]  # of the settings that decide the samples
    without_path: zeros.Zeros | None
    points: tuple[float, ...]  # the Eb/N0 values to begin with
    target_rate: float | None  # for which points are added, unless the user gave them
    link: Any = None  # the user's function from a detector to a model
    began_with: str = __version__  # the package's version, whose detectors a sweep keeps
    reference: str = ""  # the label with which errors are paired, if that is not the first

    @classmethod
    def of(cls, detectors: Any, target_rate: float | None = None, **options: Any) -> "Study":
        given = labelled(detectors)
        sources = tuple(map(source_of, given.values()))
        described = dict(zip(given, map(description, sources), strict=True))
        make, options["link"] = _link(options.get("link", FLAT))
        options["channel"], data = models.split(options.get("channel"))
        if data is not None:
            options |= _sizes(data, options.get("num_streams"), options.get("num_rx_ant"))
        left_open = tuple(name for name in _SAMPLING if options.get(name) is None)
        plain = all(label == text for label, text in described.items())
        settings = Settings(tuple(described) if plain else described, **options)
        n, m = settings.num_streams, settings.num_rx_ant
        without_path = zeros.count(data, n, options.get("skip_zeros"))
        skip = zeros.skipped(options.get("skip_zeros"), without_path)
        settings = dataclasses.replace(settings, skip_zeros=skip)
        if data is not None:
            models.check_fit(data, n, m)
        for text in settings.descriptions:
            texts.check_fit(text, n, m, settings.stream_bits or settings.bits_per_symbol)
        if make and "mfb" in settings.names:
            raise ValueError(
                "`detectors`: mfb needs the symbols that were sent, which `link` keeps."
            )
        points = settings.ebno_db
        if options.get("ebno_db") is None:
            shift = 0 if data is None else _path_loss_db(data, settings.normalize)
            points = tuple(np.clip(np.add(points, shift), -MAX_DB, MAX_DB).tolist())
            target_rate = target_rate or USUAL_TARGETS[settings.usual_rate]
        else:
            target_rate = None
        return cls(settings, sources, data, left_open, without_path, points, target_rate, make)

    @property
    def may_have_changed(self) -> bool:
        """Whether the link or a method is the user's code, which only a run can show unchanged."""
        return self.link is not None or any(map(_is_own_layer, self.detectors))

    def only(self, labels: list[str]) -> "Study":
        """This study with some of its detectors, and its batch size."""
        places = [self.settings.labels.index(x) for x in labels]
        described = {x: self.settings.descriptions[k] for x, k in zip(labels, places, strict=True)}
        return self._replace(
            settings=dataclasses.replace(self.settings, detectors=described),
            detectors=tuple(self.detectors[k] for k in places),
        )

    def continuing(self, stored: Settings, version: str, reference: str) -> "Study":
        """This study with the sampling of a stored sweep, which `version` of the package began."""
        kept = {name: getattr(stored, name) for name in (*_SAMPLING, "max_frames")}
        settings = dataclasses.replace(self.settings, **kept)
        return self._replace(settings=settings, began_with=version, reference=reference)


def _link(link: Any) -> tuple[Any, str]:
    """The user's function, or None, and the text that stands for a link in the stored settings."""
    if isinstance(link, str) and link.startswith(OWN):
        raise ValueError(f"`link`: {link} only describes a function. Pass that itself.")
    if not callable(link):
        return None, checks.choice("link", link, [FLAT, PUSCH])
    if hasattr(link, "call") and not isinstance(link, type):
        raise TypeError(
            "`link` must make a model for each detector, but is a model itself. Write it like "
            "link=lambda detector: Model(detector)."
        )
    given = getattr(link, "keywords", {}).items()  # of a partial function
    plain = (f" {k}={x!r}" for k, x in given if isinstance(x, int | float | str | None))
    return link, f"{OWN}function{''.join(plain)}>"  # Other changes show in the record's probe.


def _path_loss_db(data: np.ndarray, normalize: models.Normalize) -> int:
    """The median user's loss against unit power, in whole tens of dB.

    Far below the power that it needs, a curve is as flat as a floor.
    """
    if normalize == "stream":
        return 0
    users = data.swapaxes(1, 2)[zeros.drawn(data, True)]
    peak = float(np.abs(users).max())
    powers = np.mean(np.square(np.abs(users) / peak, dtype=np.float64), 1)
    reference = np.log10(powers.mean()) if normalize else -2 * np.log10(peak)
    return 10 * int(reference - np.log10(max(np.median(powers), 1e-300)))


def _sizes(data: np.ndarray, streams: int | None, antennas: int | None) -> dict[str, Any]:
    _, m, n = data.shape
    if streams is None and n > m:
        raise ValueError(
            f"`channel` has {n} streams for {m} antennas. Say with `num_streams` how many each "
            "frame draws, or check the order of the axes."
        )
    return {
        "num_streams": n if streams is None else streams,
        "num_rx_ant": m if antennas is None else antennas,
    }


def labelled(detectors: Any) -> dict[str, Any]:
    if isinstance(detectors, Mapping):
        pairs = list(detectors.items())
    else:
        many = np.iterable(detectors) and not isinstance(detectors, str) and not callable(detectors)
        pairs = [_pair(x) for x in (detectors if many else [detectors])]
    labels = [one_line(label) if isinstance(label, str) else "" for label, _ in pairs]
    if not all(labels):
        raise TypeError(f"`detectors` must have text as labels, but got {[x for x, _ in pairs]}.")
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"`detectors` must name each detector once, but got {labels}.")
    return dict(pairs)


def _pair(item: Any) -> tuple[str, Any]:
    if not isinstance(item, str | os.PathLike):
        raise TypeError(
            f'`detectors` must hold text such as "rkcd:num_iter=8", but got {item!r}. Give any '
            'other detector a label: {"LMMSE": "lmmse", "mine": detector}.'
        )
    text = os.fspath(item)
    if _is_file(text) and Path(text).expanduser().exists():
        return Path(text).stem, text
    label, equals, rest = text.partition("=")
    if equals and ":" not in label:
        return label, rest
    return Path(text).stem if _is_file(text) else text, text


def _is_file(text: str) -> bool:
    return text.lower().endswith(".keras")


def source_of(item: Any) -> Any:
    if isinstance(item, os.PathLike) or (isinstance(item, str) and _is_file(item)):
        path = Path(item).expanduser()
        if not zipfile.is_zipfile(path):
            cause = "is no intact .keras file" if path.exists() else "does not exist"
            raise ValueError(f"`detectors`: {path} {cause}.")
        return ModelFile(path.name, path.read_bytes())
    if isinstance(item, str):
        if item.startswith(OWN):
            raise ValueError(f"`detectors`: {item} only describes a detector. Pass that itself.")
        texts.parse(item)
    elif not callable(item) or isinstance(item, type):
        raise TypeError(
            "`detectors` must map each label to text, a layer instance or a callable (y, h, s), "
            f"but got {item!r}."
        )
    return item


def _is_own_layer(source: Any) -> bool:
    """Whether a detector is on one of the public bases, without loading a framework for text."""
    return any(x.__module__ == "sionna_odemmse.layers.own" for x in type(source).__mro__)


def description(source: Any) -> str:
    """The text that stands for a detector in the stored settings.

    It changes with a detector's weights. A change of its code shows in the record's probe.
    """
    if isinstance(source, str):
        return source
    digest, kind = hashlib.sha256(), type(source).__name__
    if isinstance(source, ModelFile):
        for array in _stored_weights(source):
            digest.update(array.tobytes())
    else:
        if type(source).__module__.startswith("sionna_odemmse"):
            config = {k: v for k, v in source.get_config().items() if k not in _WITHOUT_EFFECT}
            digest.update(json.dumps(config, sort_keys=True, default=str).encode())
        elif _is_own_layer(source):
            from ...layers.own import fingerprint

            digest.update(fingerprint(source).encode())
        for weight in _weights(source, _DEPTH):
            digest.update(weight.tobytes())
    return f"{OWN}{kind} {digest.hexdigest()[:16]}>"


def _stored_weights(file: ModelFile) -> list[np.ndarray]:
    import h5py

    found: list[np.ndarray] = []

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("optimizer"):
            found.append(np.asarray(item[()]))

    try:
        with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            weights = io.BytesIO(archive.read("model.weights.h5"))
        with h5py.File(weights) as store:
            store.visititems(visit)
    except (KeyError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"`detectors`: {file.name} is no intact .keras file ({error}).") from error
    return found


def _weights(item: Any, depth: int) -> list[np.ndarray]:
    """The variables of a layer, or of those that a function or an object holds."""
    from sionna.phy import config

    from ...backend import ops

    if (own := ops.variable_values(item)) is not None:
        return own
    # Sionna's config holds the state of its generator.
    if depth == 0 or isinstance(item, type | type(os) | type(config)):
        return []
    if isinstance(item, list | tuple | dict):
        held = list(item.values() if isinstance(item, dict) else item)
    elif hasattr(item, "__code__") and hasattr(item, "__globals__"):
        found = inspect.getclosurevars(item)
        held = [*found.nonlocals.values(), *found.globals.values(), getattr(item, "__self__", None)]
    elif hasattr(item, "python_function"):
        held = [item.python_function]
    else:
        held = [
            *getattr(item, "__dict__", {}).values(),
            *(getattr(item, x, None) for x in ("func", "keywords")),
        ]
    return [weight for x in held for weight in _weights(x, depth - 1)]
