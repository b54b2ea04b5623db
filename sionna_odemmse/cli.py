"""The command line: argument parsing and printing only."""

import argparse
import dataclasses
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import __version__, _checks, experiments
from .backend import startup
from .links.files import load_channels
from .sweeps import folders, memory, runner
from .sweeps.cluster import ClusterError
from .sweeps.options import described, flag
from .sweeps.settings import OPTIONS

PROGRAM = "sionna-odemmse"
# What a message's `name` is called here.
_FLAGS = {
    **{x.name: flag(x) for x in OPTIONS},
    "key": "--key",
    "axes": "--axes",
    "target": "--target-rate",
}


class _Unwritten(Exception):
    """The table is shown, but a file is missing."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    for field in OPTIONS:
        about = field.metadata
        shared: dict[str, Any] = {"dest": field.name, "default": field.default}
        if field.name == "progress":
            sweep.add_argument(flag(field), action="store_false", help="show no progress", **shared)
        elif about["read"] is bool:
            sweep.add_argument(
                flag(field), action=argparse.BooleanOptionalAction, help=described(field), **shared
            )
        else:
            shared |= {"type": about["read"], "nargs": "+" if about.get("many") else None}
            sweep.add_argument(
                flag(field), metavar=about["metavar"], help=described(field), **shared
            )
    sweep.add_argument(
        "--channel-file", metavar="FILE", help="your own channels: .npy, .npz, HDF5 or MATLAB"
    )
    sweep.add_argument("--key", metavar="NAME", help="their variable, if the file has several")
    sweep.add_argument(
        "--axes",
        metavar="LIST",
        help="their axes, such as antenna,stream,sample; part is real and imaginary",
    )
    sweep.add_argument(
        "--target-rate",
        type=float,
        metavar="RATE",
        help="give the Eb/N0 for this BER, or BLER if coded (default: 0.001, or 0.01)",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="MIMO detectors for Sionna.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    text = "measure the error rates of several detectors on the same samples"
    sweep = commands.add_parser("sweep", help=text, description=text, allow_abbrev=False)
    _add_sweep(sweep)
    text = "regenerate the paper's experiments, each as a plot and a CSV file"
    reproduce = commands.add_parser(
        "reproduce",
        help=text,
        description=text,
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="experiments:\n"
        + "\n".join(f"  {name:13}{entry.title}" for name, entry in experiments.CATALOGUE.items()),
    )
    reproduce.add_argument("names", nargs="*", metavar="NAME", help="experiments (default: all)")
    reproduce.add_argument(
        "--out", type=Path, metavar="DIR", default="paper-results", help="(default: %(default)s)"
    )
    reproduce.add_argument("--full", action="store_true", help="use the paper's trial counts")
    reproduce.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
    reproduce.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _sweep(options: argparse.Namespace) -> None:
    values = {field.name: getattr(options, field.name) for field in OPTIONS}
    if options.ebno_db is not None:
        values["ebno_db"] = [value for group in options.ebno_db for value in group]
    if options.target_rate is not None:
        _checks.between("target", options.target_rate, 0, 1)
    if options.channel_file is None and (options.key or options.axes):
        raise ValueError("`key` and `axes` describe a --channel-file, but there is none.")
    if options.channel_file is not None:
        if options.channel is not None:
            raise ValueError("Give `channel` or --channel-file, but not both.")
        try:
            values["channel"] = load_channels(options.channel_file, options.key, options.axes)
        except OSError as error:
            raise ValueError(error) from error
    study, running = runner.prepared(**values)
    folder = running.out or folders.usual(study, Path("sweep-results"))
    if running.scheduler is None:
        memory.check_fits(study.settings)
        startup.start_quietly()
    else:  # Dask logs a traceback for every failure that gets its own line here
        logging.disable(logging.CRITICAL)
    try:
        result, problems = runner.run(study, dataclasses.replace(running, out=folder))
    finally:
        logging.disable(logging.NOTSET)
    print(f"\n{result.table(options.target_rate)}\n", flush=True)
    if problems:
        raise _Unwritten(" ".join(problems))
    print(
        f"Wrote {folder / folders.CSV_NAME} and {folder / folders.plot_name(running.plot_format)}"
    )


def _reproduce(options: argparse.Namespace) -> None:
    names = [_checks.choice("NAME", name, experiments.CATALOGUE) for name in options.names]
    _checks.integer("seed", options.seed, 0)
    folder = options.out.expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    startup.start_quietly()
    for name in dict.fromkeys(names or experiments.CATALOGUE):
        findings = experiments.reproduce(
            name, folder, options.full, options.seed, not options.quiet
        )
        print(f"{name}: {experiments.CATALOGUE[name].title}", *findings, sep="\n  ", flush=True)
    print(f"Wrote a plot and a CSV file for each to {folder}")


def _fail(message: str, status: int) -> int:
    message = re.sub(r"`(\w+)`", lambda m: _FLAGS.get(m[1], m[1]), message)
    print(f"{PROGRAM}: {' '.join(message.split())}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    # argparse takes "-10:0:2" or "-1e1" for a flag, unless it starts with something else.
    words = sys.argv[1:] if arguments is None else arguments
    words = [f" {word}" if re.fullmatch(r"-[\d.][\d.:eE+-]*", word) else word for word in words]
    again = " The same command resumes the sweep." * (words[:1] == ["sweep"])
    try:
        options = _parser().parse_args(words)
        (_sweep if options.command == "sweep" else _reproduce)(options)
    except (ValueError, ImportError) as error:
        return _fail(f"error: {error}", 2)
    except _Unwritten as error:
        return _fail(f"error: {error}", 1)
    except ClusterError as error:
        return _fail(f"error: {error}{again}", 1)
    except OSError as error:
        return _fail(f"error: {error}. Mend that, or choose another `out`.{again}", 1)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{again}", 130)
    return 0
