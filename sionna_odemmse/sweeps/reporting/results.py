"""The result of a sweep, and the function that opens a saved one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...utils import checks
from ...utils.files import csv_bytes, one_line, write_atomically
from ..setup.settings import USUAL_TARGETS
from ..storage import series
from ..storage.counts import UNITS, RateName
from ..storage.record import Record
from . import report, rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SweepResult:
    """The error counts of a sweep, with their rates, summaries, tables and plots.

    `sweep` and `load_sweep` return it, and it is not meant to be made directly.

    Parameters
    ----------
    records : dict
        The internal record of settings and counts, for each value of a varied setting.
    index : Index or None
        The internal description of that setting.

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
    >>> figure = result.plot("ber.pdf", y="ber")
    """

    def __init__(self, records: dict[str, Record], index: series.Index | None = None) -> None:
        self._records, self._index, self._first = records, index, next(iter(records.values()))
        self._over = [index.name] if index else []
        self._level = records[series.LEVEL].settings.labels if series.LEVEL in records else []
        self._labels = list(index.detectors) if index else self._first.settings.labels
        # Each record's column of the varied setting, and the records by their names in a note.
        values = index.folders() if index else {}
        self._cells = {k: {x: series.as_cell(values[k]) for x in self._over} for k in records}
        names = (
            "" if k == series.LEVEL else "".join(one_line(f"{x}={y}") for x, y in cell.items())
            for k, cell in self._cells.items()
        )
        self._named = dict(zip(names, records.values(), strict=True))

    def _curves(self) -> list[tuple[str, str]]:
        """Each detector's label, with the key of each record that has it."""
        pairs = self._records.items()
        return [(x, k) for x in self._labels for k, own in pairs if x in own.settings.labels]

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `sweep` that give these counts, defaults filled in.

        Detectors and channels of your own appear as descriptions, each with a hash. With `over`,
        an argument that differs between the values is None.
        """
        first, *others = (x.settings.as_dict() for x in self._records.values())
        found = {k: x if all(x == other[k] for other in others) else None for k, x in first.items()}
        if index := self._index:
            found |= {"detectors": dict(index.detectors), "over": {index.name: list(index.values)}}
        return found

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that began the sweep, by the packages' names."""
        return dict(self._first.versions[0])

    @property
    def all_versions(self) -> list[dict[str, str]]:
        """The `versions` of every installation that has added counts, beginning with the first."""
        found = [each for x in self._records.values() for each in x.versions]
        return [dict(each) for k, each in enumerate(found) if each not in found[:k]]

    @property
    def complete(self) -> bool:
        """Whether the sweep has finished. It is False for an interrupted one."""
        records = self._records.values()
        has_all = not self._index or len(records) == len(self._index.folders())
        has_all &= {x for x, _ in self._curves()} == set(self._labels)
        return has_all and all(x.next_point() is None for x in records)

    @property
    def notes(self) -> list[str]:
        """The warnings that a reader of the rates must know, as sentences.

        They concern users whose channel is zero or missing, detectors that gave NaN or failed, too
        low a precision, a code that cannot be decoded, untrained weights, values of `over` with
        other samples, and a target that a sweep without `ebno_db` could not reach. `sweep` also
        warns of them.
        """
        return report.remarks(self._named)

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
            output if there is a code, or None if it is not known. With `over`, there is a row for
            each value, in a column of the setting's name, which is None for a detector without it.
            On the PUSCH, a row has the `throughput` in Mbit/s, and for each user from 0 on columns
            such as `bler_user0` and `throughput_user0`, all with intervals.

        Notes
        -----
        A rate that was not measured is None, never 0, and a point without errors has only an upper
        limit. Without a code, a block is one vector. With one, the SER is that before decoding.
        Only the flat link counts symbols.
        """
        return [
            {"detector": label, **self._cells[k], **rows.at_point(self._records[k], label, ebno_db)}
            for label, k in self._curves()
            for ebno_db in self._records[k].settings.ebno_db
        ]

    def _goal(self, target: float | None, rate: RateName | None) -> tuple[float, RateName]:
        rate = rate or self._first.settings.usual_rate
        counted = [name for unit, name in UNITS.items() if self._first.units_per_frame[unit]]
        checks.choice("rate", rate, counted)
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
            One row for each `detector`, and with `over` for each value. `ebno_db` is its Eb/N0 at
            the target, and `gap_db` its distance to the first detector, at the same value. Their
            95 % intervals have keys such as `gap_db_low` and `gap_db_high`. `multiplications` is
            the mean for a vector, over all frames. `seconds` is this simulator's time for a vector,
            which is no measure of complexity. `unconverged` and `unstable` are shares of the
            vectors. What is not known is None, and so is an interval that has too few errors.
        """
        (target, rate), curves, lines = self._goal(target, rate), self._curves(), []
        unit, first = next(x for x, name in UNITS.items() if name == rate), self._labels[0]
        for label, key in curves:
            home = series.LEVEL if first in self._level else key
            base = (self._records[home], first) if (first, home) in curves else None
            found = rows.at_target((self._records[key], label), base, unit, target)
            lines.append({"detector": label, **self._cells[key], **found})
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
        found = self.rows(), self.summary(*goal)
        return report.table(self._named, *found, goal, self._over, self._level)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the `rows` to a CSV file in UTF-8.

        Parameters
        ----------
        path : str or path
            The file, which is replaced if it exists.
        """
        write_atomically(Path(path), csv_bytes(self.rows()))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        x: str | None = None,
        y: str | None = None,
        ax: "Axes | None" = None,
        *,
        where: Mapping[str, Any] | None = None,
        target: float | None = None,
    ) -> "Figure":
        """Plot all error rates, or with any argument but `path` one panel for a paper.

        The panel fills one column of a two-column page, and a label keeps its style from one figure
        to the next. Bars are 95 % intervals. A detector without a value of `x` is a level line.

        Parameters
        ----------
        path : str, path or None
            The file to save the plot in, as PNG, PDF or SVG by its suffix. None saves nothing.
        x : str or None
            "ebno_db", "multiplications" or the varied setting. None means Eb/N0, or the setting if
            there is only one Eb/N0.
        y : str or None
            A column of `rows`, such as "ser" or "throughput", or else "ebno_db" or "gap_db" of the
            `summary`. None means the BER, or with a code the BLER.
        ax : matplotlib.axes.Axes or None
            Axes of your own, which keep their size and fonts. None makes a figure.
        where : mapping or None
            The rows to draw, by a value or a list for each column, as in ``{"ebno_db": 4}``. None
            draws a curve for each Eb/N0 or value that is not along `x`.
        target : float or None
            The error rate at which "ebno_db" or "gap_db" as `y` is read, as in `summary`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ...utils.figures import save
        from . import plots

        is_overview = all(given is None for given in (x, y, ax, where, target))
        y = self._first.settings.usual_rate if y is None else y
        of_summary = y in ("ebno_db", "gap_db")
        if target is not None and not of_summary:
            raise ValueError('`target` applies only where `y` is "ebno_db" or "gap_db".')
        found = self.summary(target) if of_summary else self.rows()
        found = rows.chosen(found, where or {}, self._level)
        along = ["ebno_db"] * (not of_summary) + [*self._over, "multiplications"]
        if x is None:
            x = (self._over or along)[0] if len({r["ebno_db"] for r in found}) < 2 else along[0]
        checks.choice("x", x, along)
        columns = [k for row in found for k in row if f"{k}_low" in row or k in rows.MEANS]
        checks.choice("y", y, dict.fromkeys([*columns, "ebno_db", "gap_db"]))
        curves = plots.curves(found, x, next(iter(self._over), None), self._level)
        if is_overview:
            figure = plots.overview(curves, x, list(self._records.values()), not self._over)
        else:
            figure = plots.panel(curves, x, y, ax, self._goal(target, None) if of_summary else None)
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
    return SweepResult(*series.load(path))
