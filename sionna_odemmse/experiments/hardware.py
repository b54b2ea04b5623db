"""An experiment beyond the paper, on an imperfect circuit's loss and on saturation's gain."""

import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes

from ..circuit import Circuit
from ..utils.figures import COLOURS, panels
from .coded_link import CodedLink, add_legend, draw_losses
from .sampling import Outcome, Row, Run

_SIZES = ((16, 64), (60, 80))
_SETTINGS = {
    "weight_bits": (3, 4, 5, 6, 8, 10),
    "weight_error": (0.001, 0.002, 0.005, 0.01, 0.02, 0.04),
}
_STORES = {"gram": "stores HᴴH", "channel": "stores H"}
_SATURATED_RATES = (1 / 2, 5 / 6)


def _losses(run: Run) -> Iterator[Row]:
    for n, m in _SIZES:
        link = CodedLink(run, n, m, 4, 1 / 2, 1920)
        cases = [(x, name, v) for x in _STORES for name, some in _SETTINGS.items() for v in some]
        for stores, name, value in run.steps(cases, f"({n}, {m})"):
            loss = link.loss(circuit=Circuit(stores, **{name: value}))
            yield _row(n, m, 4, 1 / 2, stores, name, value, loss)
    for rate in run.steps(_SATURATED_RATES, "saturation"):
        link = CodedLink(run, 32, 32, 2, rate, 640)  # each vector needs a search of its own
        loss = link.loss(eta=0.0, circuit=Circuit(saturation="constellation"))
        yield _row(32, 32, 2, rate, "gram", "saturation", "constellation", loss)


def _row(*values: Any) -> Row:
    names = ("n", "m", "bits_per_symbol", "coderate", "stores", "setting", "value", "loss_db")
    return dict(zip(names, values, strict=True))


def _draw(ax: Axes, rows: list[Row], name: str) -> None:
    for index, (stores, label) in enumerate(_STORES.items()):
        x, y = ([r[k] for r in rows if r["stores"] == stores] for k in ("value", "loss_db"))
        draw_losses(ax, x, y, index, marker="os"[index], label=label, color=COLOURS[index + 1])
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
        for stores, label in _STORES.items():
            text = ", ".join(
                f"{r['value']}: {round(r['loss_db'], 1) + 0}" for r in own if r["stores"] == stores
            )
            findings.append(f"{size}, {label}, loss in dB by {name}: {text}.")
    add_legend(axes[0])
    findings += [
        f"({r['n']}, {r['m']}), {r['bits_per_symbol']} bits per symbol, rate {r['coderate']:.2f}: "
        f"saturation with η = 0 gains {-r['loss_db']:.1f} dB."
        for r in rows
        if r["setting"] == "saturation"
    ]
    return Outcome(figure, rows, findings)
