"""The command line: argument parsing and printing only."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..links import synonyms
from ..sweeps.running.stalls import ClusterError
from ..sweeps.setup.options import flag
from ..sweeps.setup.settings import OPTIONS
from . import plot, reproduce, sweep

PROGRAM = "sionna-odemmse"
_COMMANDS = {
    "sweep": (sweep, "measure the error rates of several detectors on the same samples"),
    "plot": (plot, "draw one panel of a stored sweep, for a paper"),
    "reproduce": (reproduce, "regenerate the paper's experiments, each as a plot and a CSV file"),
}
# What a message's `name` is called here.
_FLAGS = {
    **{x.name: flag(x) for x in OPTIONS},
    "channel_file": "--channel-file",
    "key": "--key",
    "axes": "--axes",
    "target": "--target-rate",
    **{x: f"--{x}" for x in ("over", "x", "y", "where")},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="MIMO detectors for Sionna.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (command, text) in _COMMANDS.items():
        own = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.add_arguments(own)
    return parser


def _parse(words: Sequence[str]) -> argparse.Namespace:
    options, unknown = _parser().parse_known_args(words)
    if unknown:
        flags = [x for x in unknown if x.startswith("--") and options.command == "sweep"]
        names = (x[2:].partition("=")[0].replace("-", "_") for x in flags)
        hints = "".join(dict.fromkeys(synonyms.hint(name, _FLAGS) for name in names))
        hints = re.sub(r"'(\w+)'", r"`\1`", hints)  # so that a suggested name becomes a flag
        raise ValueError(
            f"unrecognized arguments: {' '.join(unknown)}.{hints} See {PROGRAM} {options.command} "
            "--help."
        )
    return options


def _say(message: str) -> None:
    message = re.sub(r"`(\w+)`", lambda m: _FLAGS.get(m[1], m[1]), message)
    print(f"{PROGRAM}: {' '.join(message.split())}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    _say(message)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond its encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # argparse takes "-10:0:2" or "-1e1" for a flag, unless it starts with something else.
    words = sys.argv[1:] if arguments is None else arguments
    words = [f" {word}" if re.fullmatch(r"-[\d.][\d.,:eE+-]*", word) else word for word in words]
    again = " The same command resumes the sweep." * (words[:1] == ["sweep"])
    try:
        options = _parse(words)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            _COMMANDS[options.command][0].run(options)
    except (ValueError, ImportError) as error:
        return _fail(f"error: {error}", 2)
    except sweep.ExportError as error:
        return _fail(f"error: {error}", 1)
    except ClusterError as error:
        return _fail(f"error: {error}{again}", 1)
    except MemoryError as error:
        remedy = "Free some, or begin anew with a smaller `batch_size`"
        return _fail(f"error: Out of memory ({error}). {remedy}.{again}", 1)
    except OSError as error:
        other = "file" if words[:1] == ["plot"] else "`out`"
        return _fail(f"error: {error}. Mend that, or choose another {other}.{again}", 1)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{again}", 130)
    return 0
