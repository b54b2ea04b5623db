"""Writing files whole or not at all."""

import csv
import io
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_RETRIES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds


def _replace(new: Path, old: Path) -> None:
    """Move a file over another, with retries.

    Windows refuses while another program, such as a virus scanner, has the file open.
    """
    for pause in _RETRIES:
        try:
            return os.replace(new, old)
        except PermissionError:
            time.sleep(pause)
    os.replace(new, old)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file whole or not at all.

    After a crash or on a full disk, `path` still has its earlier content. A link stays one.
    """
    target = Path(os.path.realpath(path.expanduser()))
    partial = target.with_name(f".{target.name}.partial")
    try:
        if target.exists() and not target.is_file() and not target.is_dir():  # a pipe or a device
            target.write_bytes(content)
            return
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def one_line(text: str) -> str:
    return " ".join("".join(x if x.isprintable() else " " for x in text).split())


def _field(value: Any) -> Any:
    """A value as a CSV field that a spreadsheet neither splits nor runs as a formula."""
    if not isinstance(value, str):
        return value
    text = one_line(value)
    return "'" * text.startswith(("=", "+", "-", "@")) + text


def csv_bytes(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """The content of a CSV file with these rows.

    The columns are all keys, in their order of appearance. None gives an empty field.
    """
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _field(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode()
