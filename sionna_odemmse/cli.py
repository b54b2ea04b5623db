"""The command line: argument parsing and printing only."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from . import __version__, _checks, experiments
from .backend import startup
from .sweeps import memory
from .sweeps.settings import CHANNELS, KRONECKER_DEFAULT, MODULATIONS, Settings

PROGRAM = "sionna-odemmse"
_MAX_POINTS = 1000
# Where a flag is not simply its Python name with dashes.
_FLAGS = {"num_streams": "--streams", "num_rx_ant": "--antennas", "ebno_db": "--ebno"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _flag(name: str) -> str:
    return _FLAGS.get(name, "--" + name.replace("_", "-"))


def _ebno_values(text: str) -> list[float]:
    try:
        parts = [float(part) for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) == 1:
        return parts
    if len(parts) == 3 and parts[2] > 0 and 0 <= (parts[1] - parts[0]) / parts[2] < _MAX_POINTS:
        start, stop, step = parts
        return [start + k * step for k in range(math.floor((stop - start) / step + 1e-9) + 1)]
    raise argparse.ArgumentTypeError(
        f"expected a number, or START:STOP:STEP rising in under {_MAX_POINTS} steps, but got "
        f"{text.strip()!r}"
    )


def _rate(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"expected 0.5 or 1/2, say, but got {text!r}") from None


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    def option(name: str, kind: Any, metavar: str, text: str, **more: Any) -> None:
        default = getattr(Settings, name)
        if default is not None:
            text += f" (default: {' '.join(default) if name == 'detectors' else default})"
        sweep.add_argument(
            _flag(name), dest=name, type=kind, metavar=metavar, help=text, default=default, **more
        )

    option(
        "detectors",
        str,
        "NAME[:SETTINGS]",
        "ode, tode, rkcd, sor, oamp, or Sionna's lmmse and ep, with a layer's arguments as in "
        "rkcd:num_iter=8,damping=10",
        nargs="+",
    )
    option("num_streams", int, "N", "transmitted streams")
    option("num_rx_ant", int, "M", "receive antennas")
    option("modulation", str, "NAME", ", ".join(MODULATIONS))
    option("channel", str, "NAME", " or ".join(CHANNELS) + " (default: from the correlations)")
    for side, where in (("tx_corr", "transmitter"), ("rx_corr", "receiver")):
        text = f"exponential correlation at the {where}"
        option(side, float, "RHO", f"{text} (kronecker with neither: {KRONECKER_DEFAULT})")
    option("coderate", _rate, "R", "rate of a 5G LDPC code, such as 1/2 (default: uncoded)")
    option("code_length", int, "BITS", "length of a codeword")
    option(
        "ebno_db",
        _ebno_values,
        "DB",
        "Eb/N0 values, or a range such as -10:0:2 with both ends (default: suits the link)",
        nargs="+",
    )
    option(
        "target_errors",
        int,
        "COUNT",
        "end a point when every detector has this many wrong vectors, or codewords if coded",
    )
    option(
        "max_frames",
        int,
        "COUNT",
        "or after this many frames: vectors, or if coded, a codeword on each stream "
        "(default: 100000, or 1000 if coded)",
    )
    option("batch_size", int, "FRAMES", "(default: from the antenna counts)")
    option("seed", int, "SEED", "seed of all samples")
    option("passes", int, "COUNT", "turns of detector and decoder")
    option("precision", str, "NAME", "single or double")
    sweep.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder to save in and resume from (default: one for these settings in sweep-results)",
    )
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run batches on")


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
    for command in (sweep, reproduce):
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _sweep(options: argparse.Namespace) -> None:
    values = {name: getattr(options, name) for name in Settings.__dataclass_fields__}
    if options.ebno_db is not None:
        values["ebno_db"] = [value for group in options.ebno_db for value in group]
    settings = Settings(**values)
    folder = options.out or Path("sweep-results", settings.folder_name())
    from .sweeps import runner

    if options.scheduler is None:
        memory.check_fits(settings)
        startup.start_quietly()
    result = runner.run(settings, folder.expanduser(), options.scheduler, not options.quiet)
    print(f"\n{result.table()}\n\nWrote {folder / runner.CSV_NAME} and {folder / runner.PLOT_NAME}")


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
    flags = [*Settings.__dataclass_fields__, "out", "scheduler"]
    message = re.sub(r"`(\w+)`", lambda m: _flag(m[1]) if m[1] in flags else m[1], message)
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
    except OSError as error:
        return _fail(f"error: {error}. Mend that, or choose another `out`.{again}", 1)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{again}", 130)
    return 0
