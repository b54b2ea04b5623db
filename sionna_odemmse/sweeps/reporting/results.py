"""The result of a sweep, and the function that opens a saved one."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...utils import checks
from ...utils.files import csv_bytes, write_atomically
from ..setup.settings import USUAL_TARGETS
from ..storage import record
from ..storage.counts import UNITS, Counts, RateName, rate_of
from . import report, required_ebno

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _share(count: float, total: int) -> float | None:
    return count / total if total else None


def _with_interval(name: str, found: required_ebno.Estimate | None) -> dict[str, float | None]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), found or [None] * 3, strict=True))


class SweepResult:
    """The error counts of a sweep, with their rates, summaries, tables and plots.

    `sweep` and `load_sweep` return it, and it is not meant to be made directly.

    Parameters
    ----------
    progress : Record
        The sweep's internal record of settings and counts.

    Examples
    --------
    >>> from sionna_odemmse import sweep
    >>> result = sweep(
    ...     ["ode"], num_streams=2, num_rx_ant=4, modulation="qpsk", ebno_db=[-6, 3],
    ...     max_frames=2000, progress=False,
    ... )
    >>> result.complete, result.notes, result.settings["modulation"]
    (True, [], 'qpsk')
    >>> sorted(result.versions) == sorted(result.all_versions[0])
    True
    >>> [(row["ebno_db"], row["status"]) for row in result.rows()]
    [(-6.0, 'target reached'), (3.0, 'below target')]
    >>> -6 < result.summary(target=0.02)[0]["ebno_db"] < 3
    True
    >>> print(result.table(target=0.02).splitlines()[0])
    2 streams, 4 antennas, QPSK, i.i.d. Rayleigh, uncoded
    >>> result.to_csv("rates.csv")
    >>> figure = result.plot("rates.png")
    """

    def __init__(self, progress: record.Record) -> None:
        self._record, self._settings = progress, progress.settings

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `sweep` that give these counts, defaults filled in.

        Detectors and channels of your own appear as descriptions, each with a hash.
        """
        return self._settings.as_dict()

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that began the sweep, by the packages' names."""
        return dict(self._record.versions[0])

    @property
    def all_versions(self) -> list[dict[str, str]]:
        """The `versions` of every installation that has added counts, beginning with the first."""
        return [dict(each) for each in self._record.versions]

    @property
    def complete(self) -> bool:
        """Whether the sweep has finished. It is False for an interrupted one."""
        return self._record.next_point() is None

    @property
    def notes(self) -> list[str]:
        """The warnings that a reader of the rates must know, as sentences.

        They concern users whose channel is zero or missing, detectors that gave NaN or failed, too
        low a precision, a code that cannot be decoded, untrained weights, and a target that a sweep
        without `ebno_db` could not reach. `sweep` also warns of them.
        """
        return report.remarks(self._record)

    def rows(self) -> list[dict[str, Any]]:
        """The counts and rates of each detector at each Eb/N0, as in the CSV file.

        Returns
        -------
        list of dict
            One row for each `detector` and `ebno_db`. It has a `status`, the counts `frames`,
            `nan_frames`, `bits`, `symbols`, `blocks`, `bit_errors`, `symbol_errors` and
            `block_errors`, the rates `ber`, `ser` and `bler`, and the shares `unconverged` and
            `unstable`. A rate's 95 % interval has keys such as `ber_low` and `ber_high`.
            `multiplications` is the mean of the detector's `cost` for a vector, with the soft
            output if there is a code, or None if it is not known.

        Notes
        -----
        A rate that was not measured is None, never 0, and a point without errors has only an upper
        limit. Without a code, a block is one vector. With one, the SER is that before decoding.
        """
        return [
            {"detector": label, "ebno_db": ebno_db, **self._row(self._record.at(ebno_db), column)}
            for column, label in enumerate(self._settings.labels)
            for ebno_db in self._settings.ebno_db
        ]

    def _row(self, point: record.Point, column: int) -> dict[str, Any]:
        counts = point[column]
        if not counts.all_frames:
            status = "not simulated"
        elif not self._record.finished(point):
            status = "interrupted"
        elif not counts.frames:
            status = "only NaN"
        elif self._record.errors(counts) >= self._settings.target_errors:
            status = "target reached"
        else:
            status = "below target" if counts.block_errors else "no errors"
        row: dict[str, Any] = {"status": status, "frames": counts.frames}
        row["nan_frames"] = counts.nan_frames
        drops = self._settings.drops(counts.all_frames)
        for unit, name in UNITS.items():
            size = self._settings.units_per_frame[unit]
            errors = getattr(counts, f"{unit}_errors")
            value, low, high = rate_of(counts, unit, size, drops)
            row |= {f"{unit}s": size * counts.all_frames, f"{unit}_errors": errors}
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        return row | self._means(counts)

    @staticmethod
    def _means(counts: Counts) -> dict[str, float | None]:
        shares = {
            x: _share(getattr(counts, x), counts.reported) for x in ("unconverged", "unstable")
        }
        return shares | {"multiplications": _share(counts.multiplications, counts.costed)}

    def _goal(self, target: float | None, rate: RateName | None) -> tuple[float, RateName]:
        rate = rate or self._settings.usual_rate
        checks.choice("rate", rate, UNITS.values())
        target = USUAL_TARGETS[rate] if target is None else target
        return checks.between("target", target, 0, 1), rate

    def summary(
        self, target: float | None = None, rate: RateName | None = None
    ) -> list[dict[str, Any]]:
        """The Eb/N0 at which each detector reaches a target error rate, and its cost and time.

        Parameters
        ----------
        target : float or None
            The error rate to reach. None means 0.01 for a BLER, and else 0.001.
        rate : "ber" | "ser" | "bler" | None
            The kind of rate. None means the BER, or with a code the BLER.

        Returns
        -------
        list of dict
            One row for each `detector`. `ebno_db` is its Eb/N0 at the target, and `gap_db` its
            distance to the first detector. Their 95 % intervals have keys such as `gap_db_low` and
            `gap_db_high`. `multiplications` is the mean for a vector, over all frames. `seconds`
            is this simulator's time for a vector, which is no measure of complexity. `unconverged`
            and `unstable` are shares of the vectors. What is not known is None, and so is an
            interval that has too few errors.
        """
        (target, rate), settings = self._goal(target, rate), self._settings
        unit = next(unit for unit, name in UNITS.items() if name == rate)
        curves = list(zip(*map(self._record.at, settings.ebno_db), strict=True))
        if settings.labels[0] != self._record.reference:
            unpaired = dict.fromkeys(("paired", f"{unit}_shared"), 0)
            curves = [tuple(x._replace(**unpaired) for x in curve) for curve in curves]
        size = settings.units_per_frame[unit]
        own = [required_ebno.Curve(settings.ebno_db, x, unit, size, settings.drops) for x in curves]
        lines = []
        for label, curve, found in zip(settings.labels, curves, own, strict=True):
            line = {
                "detector": label,
                **_with_interval("ebno_db", found.required(target)),
                **_with_interval("gap_db", found.gap_to(own[0], target)),
            }
            total = Counts(*map(sum, zip(*curve, strict=True)))
            line["seconds"] = _share(
                1e-9 * total.nanoseconds, total.timed * settings.vectors_per_frame
            )
            lines.append(line | self._means(total))
        return lines

    def table(self, target: float | None = None, rate: RateName | None = None) -> str:
        """The error rates and their `summary`, as text.

        Parameters
        ----------
        target : float or None
            The error rate to reach. None means 0.01 for a BLER, and else 0.001.
        rate : "ber" | "ser" | "bler" | None
            The kind of rate. None means the BER, or with a code the BLER.

        Returns
        -------
        str
            A table for each rate, the summary, and the notes.
        """
        goal = self._goal(target, rate)
        return report.table(self._record, self.rows(), self.summary(*goal), *goal)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the `rows` to a CSV file in UTF-8.

        Parameters
        ----------
        path : str or path
            The file, which is replaced if it exists.
        """
        write_atomically(Path(path), csv_bytes(self.rows()))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Plot the error rates against Eb/N0, with their intervals.

        Parameters
        ----------
        path : str, path or None
            The file to save the plot in, as PNG, PDF or SVG by its suffix. None saves nothing.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with one panel for each rate.
        """
        from ...utils.figures import save

        figure = report.figure(self._record, self.rows())
        if path is not None:
            save(figure, Path(path))
        return figure


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """Open a saved sweep, finished or not.

    Parameters
    ----------
    path : str or path
        The sweep's folder, or its ``sweep.json``.

    Returns
    -------
    SweepResult
        The counts that were saved.

    Examples
    --------
    >>> from sionna_odemmse import load_sweep, sweep
    >>> result = sweep(
    ...     ["ode"], num_streams=2, num_rx_ant=4, modulation="qpsk", ebno_db=[-6, 3],
    ...     max_frames=2000, progress=False, out="study",
    ... )
    >>> load_sweep("study").rows() == result.rows()
    True
    """
    return SweepResult(record.load(path))
