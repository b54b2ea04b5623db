"""The file of a sweep over a setting. It lists ordinary sweeps, each in a folder beside it."""

import json
import os
import urllib.parse
from typing import Any, NamedTuple

from . import record
from .record import FILE_NAME, Record

FORMAT_VERSION = 1
FORMAT_NAME = "sionna_odemmse.series"
LEVEL = "level"  # the folder of the detectors that lack the setting


class Index(NamedTuple):
    name: str
    values: list[Any]
    detectors: dict[str, str]  # the labels in their order, with their descriptions
    has_level: bool

    def folders(self) -> dict[str, Any]:
        """The folder of each sweep, with its value."""
        names = (f"{self.name}={urllib.parse.quote(str(as_cell(x)), ',')}" for x in self.values)
        return dict.fromkeys([LEVEL] * self.has_level) | dict(zip(names, self.values, strict=True))

    def as_bytes(self) -> bytes:
        content = {"format": FORMAT_NAME, "format_version": FORMAT_VERSION, **self._asdict()}
        return json.dumps(content, indent=1).encode() + b"\n"


def as_cell(value: Any) -> Any:
    """A setting's value as it stands in a row. A list is text, with commas."""
    return ",".join(map(str, value)) if isinstance(value, list) else value


def index_in(path: str | os.PathLike[str]) -> Index | None:
    """The index in a folder or file, or None if that is anything else."""
    file = record.file_of(path)
    try:
        content = json.loads(file.read_bytes())
        if content["format"] != FORMAT_NAME:
            return None
        version, found = content["format_version"], Index(*(content[x] for x in Index._fields))
    except (OSError, ValueError, TypeError, KeyError):
        return None  # `record.load` says what is wrong.
    if version > FORMAT_VERSION:
        raise ValueError(f"{file} comes from a later sionna_odemmse. Upgrade the package.")
    return found


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Record], Index | None]:
    """The sweeps that have begun, by their folders. An ordinary one has no index."""
    if (index := index_in(path)) is None:
        return {"": record.load(path)}, None
    top = record.file_of(path).parent
    found = {x: record.load(top / x) for x in index.folders() if (top / x / FILE_NAME).exists()}
    if not found:
        raise FileNotFoundError(f"The sweep over {index.name} has no counts in {top}.")
    return found, index
