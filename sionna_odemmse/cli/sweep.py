"""The command `sweep`."""

import argparse
import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Any

from ..backend import startup
from ..links.files import load_channels
from ..sweeps import runner
from ..sweeps.running import memory, varying
from ..sweeps.setup import detectors
from ..sweeps.setup.options import described, flag, fraction
from ..sweeps.setup.settings import OPTIONS
from ..sweeps.setup.study import Study
from ..sweeps.storage import folders
from ..utils import checks

_RESULTS = Path("sweep-results")


class ExportError(Exception):
    """The failure to write a result's file, after its table was shown."""


def add_arguments(sweep: argparse.ArgumentParser) -> None:
    for field in OPTIONS:
        about = field.metadata
        how: dict[str, Any] = {"help": described(field)}
        if field.name == "progress":
            how = {"action": "store_false", "help": "show no progress"}
        elif field.name == "normalize":
            how |= {"nargs": "?", "const": True, "metavar": about["metavar"]}
            sweep.add_argument(
                "--no-normalize", dest=field.name, action="store_false", help="keep their powers"
            )
        elif about["read"] is bool:
            how["action"] = argparse.BooleanOptionalAction
        else:
            nargs = "+" if about.get("many") else None
            how |= {"type": about["read"], "metavar": about["metavar"], "nargs": nargs}
        sweep.add_argument(flag(field), dest=field.name, default=field.default, **how)
    sweep.add_argument(
        "--over",
        action="append",
        nargs="+",
        metavar=("NAME=VALUES", "VALUE"),
        help="vary one setting of the link or the detectors, as in num_iter=1,2,4; a value with "
        "commas of its own is a word, as in mcs 4,20 10,10",
    )
    sweep.add_argument(
        "--channel-file",
        metavar="FILE",
        help="your own channels: .npy, .npz, HDF5, NetCDF or MATLAB",
    )
    sweep.add_argument(
        "--key",
        metavar="NAME",
        help="their variable, such as H, data{2}.user or H_r,H_i, if the file has several",
    )
    sweep.add_argument(
        "--axes",
        metavar="LIST",
        help="their axes in the file's order, with commas: each is antenna, stream, sample or part",
    )
    sweep.add_argument(
        "--target-rate",
        type=float,
        metavar="RATE",
        help="give the Eb/N0 for this BER, or BLER if coded, and without --ebno go on until it is "
        "reached (default: 0.001, or 0.01)",
    )


def value_of(name: str, word: str) -> Any:
    """The value that a word spells, for the setting of this name."""
    reader = next((x.metadata["read"] for x in OPTIONS if x.name == name), None)
    with contextlib.suppress(argparse.ArgumentTypeError):
        if reader is fraction:
            return fraction(word)
    return word if reader is str else detectors.plain_value(word)


def _over(words: list[str]) -> dict[str, list[Any]]:
    """The words of --over as the argument of `sweep`. A link's setting may have its flag's name."""
    name, equals, listed = words[0].partition("=")
    name = name.replace("-", "_")
    name = next((x.name for x in OPTIONS if flag(x)[2:] == name), name)
    words = [*listed.split(",") * bool(equals), *words[1:]]
    return {name: [value_of(name, x.strip()) for x in words]}


def run(options: argparse.Namespace) -> None:
    values = {field.name: getattr(options, field.name) for field in OPTIONS}
    if options.ebno_db is not None:
        values["ebno_db"] = [value for group in options.ebno_db for value in group]
    if options.target_rate is not None:
        checks.between("target", options.target_rate, 0, 1)
    if options.channel_file is None and (options.key or options.axes):
        raise ValueError("`key` and `axes` describe a --channel-file, but there is none.")
    if options.channel_file is not None:
        if options.channel is not None:
            raise ValueError("Give `channel` or --channel-file, but not both.")
        try:
            values["channel"] = load_channels(options.channel_file, options.key, options.axes)
        except OSError as error:
            raise ValueError(error) from error
    if options.over is not None:
        if len(options.over) > 1:
            raise ValueError("`over` varies one setting. Give it once, with all its values.")
        values["over"] = _over(options.over[0])
        startup.start_quietly()  # The layers tell their settings.
    study, running = runner.prepared(**values, target_rate=options.target_rate)
    if isinstance(study, Study):
        folder = running.out or folders.default_folder(study, _RESULTS)
    else:
        folder = running.out or varying.default_folder(study, _RESULTS)
    disabled = logging.root.manager.disable
    if running.scheduler is None:
        if isinstance(study, Study):
            memory.check_fits(study.settings)
        startup.start_quietly()
    else:  # Dask logs a traceback for every failure that gets its own line here
        logging.disable(logging.CRITICAL)
    try:
        result, problems = runner.run(study, dataclasses.replace(running, out=folder))
    finally:
        logging.disable(disabled)
    print(f"\n{result.table(options.target_rate)}\n", flush=True)
    if problems:
        raise ExportError(" ".join(problems))
    print(
        f"Wrote {folder / folders.CSV_NAME} and {folder / folders.plot_name(running.plot_format)}"
    )
