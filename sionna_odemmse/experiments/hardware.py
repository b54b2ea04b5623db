"""An experiment beyond the paper, on an imperfect circuit's loss and on saturation's gain."""

import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes

from ..circuit import Circuit
from ..utils.figures import COLOURS, panels
from .losses import Losses, add_legend, draw_losses
from .sampling import Outcome, Row, Run

_SIZES = ((16, 64), (60, 80))
_SETTINGS = {
    "weight_bits": (3, 4, 5, 6, 8, 10),
    "weight_error": (0.001, 0.002, 0.005, 0.01, 0.02, 0.04),
}
_STORES = {"gram": "stores G", "channel": "stores H"}
# Each curve's `stores` and `read_back`, and its label.
_CURVES = {
    (stores, read_back): label + ", no read-back" * (not read_back)
    for read_back in (True, False)
    for stores, label in _STORES.items()
}
_SATURATED_RATES = (1 / 2, 5 / 6)


def _losses(run: Run) -> Iterator[Row]:
    for n, m in _SIZES:
        link = Losses(run, n, m, 4, 1 / 2, 7680)
        cases = [(*x, name, v) for x in _CURVES for name, some in _SETTINGS.items() for v in some]
        for stores, read_back, name, value in run.steps(cases, f"({n}, {m})"):
            loss = link.loss(circuit=Circuit(stores, **{name: value}, read_back=read_back))
            yield _row(n, m, 4, 1 / 2, stores, name, value, loss, read_back)
    for rate in run.steps(_SATURATED_RATES, "saturation"):
        link = Losses(run, 32, 32, 2, rate, 640)  # each vector needs a search of its own
        loss = link.loss(eta=0.0, circuit=Circuit(saturation="constellation"))
        yield _row(32, 32, 2, rate, "gram", "saturation", "constellation", loss, True)


def _row(*values: Any) -> Row:
    names = ("n", "m", "bits_per_symbol", "coderate", "stores", "setting", "value", "loss_db")
    return dict(zip((*names, "read_back"), values, strict=True))


def _of_curve(rows: list[Row], curve: tuple[str, bool]) -> list[Row]:
    return [r for r in rows if (r["stores"], r["read_back"]) == curve]


def _draw(ax: Axes, rows: list[Row], name: str) -> None:
    for index, (curve, label) in enumerate(_CURVES.items()):
        x, y = ([r[k] for r in _of_curve(rows, curve)] for k in ("value", "loss_db"))
        lane, colour = index % 2, COLOURS[index % 2 + 1]
        style = {"mfc": colour, "ms": 5} if curve[1] else {"mfc": "none", "ms": 10, "ls": "--"}
        draw_losses(ax, x, y, lane, marker="os"[lane], label=label, color=colour, **style)
    ax.set(xlabel="weight bits, sign included")
    if name == "weight_error":
        ax.set(xscale="log", xlabel="device error [% of full scale]")
        ax.set_xticks(_SETTINGS[name], [f"{100 * x:g}" for x in _SETTINGS[name]])
        ax.minorticks_off()


def hardware(run: Run) -> Outcome:
    rows, findings = list(_losses(run)), []
    title = "Beyond the paper: the loss at a BLER of 0.01, with 16-QAM and a rate-1/2 code"
    figure, axes = panels(2, 2, title)
    for ax, (size, name) in zip(axes, itertools.product(_SIZES, _SETTINGS), strict=True):
        own = [r for r in rows if (r["n"], r["m"]) == size and r["setting"] == name]
        _draw(ax, own, name)
        ax.set_title(f"{size[0]} streams, {size[1]} antennas", pad=10)
        for curve, label in _CURVES.items():
            losses = ((r["value"], round(r["loss_db"], 1) + 0) for r in _of_curve(own, curve))
            text = ", ".join(f"{value}: {loss}" for value, loss in losses)
            findings.append(f"{size}, {label}, loss in dB by {name}: {text}.")
    add_legend(axes[0])
    findings += [
        f"({r['n']}, {r['m']}), {r['bits_per_symbol']} bits per symbol, rate {r['coderate']:.2f}: "
        f"saturation with eta = 0 gains {-r['loss_db']:.1f} dB."
        for r in rows
        if r["setting"] == "saturation"
    ]
    return Outcome(figure, rows, findings)
