"""A sweep's multiplications, and its matched-filter bound."""

import csv

import numpy as np
import pytest
from scipy import special, stats
from sionna.phy.mimo import LinearDetector

from sionna_odemmse import load_sweep, sweep

from ..table import make

pytestmark = pytest.mark.usefixtures("without_plots")
LINK = {"num_streams": 4, "num_rx_ant": 8, "modulation": "qpsk", "progress": False}


def column(result):
    return {row["detector"]: row["multiplications"] for row in result.rows()}


def test_the_column_has_each_detectors_cost_or_nothing(tmp_path, caplog):
    detectors = {x: x for x in ("lmmse", "zf", "mf", "ode", "gs", "ode:t=1", "kbest", "mfb")}
    detectors["block"] = LinearDetector("mf", "bit", "app", "qam", 2)
    result = sweep(detectors, **LINK, ebno_db=[-5], max_frames=300, batch_size=128, out=tmp_path)
    # G and b; the factors LDLᴴ and two triangular solves; or reciprocals, a start and three sweeps.
    shared, filtered = 256 + 128, 68 + 136
    direct, swept = shared + 44 + 56, shared + 4 + 8 + 3 * 56
    expected = [direct, direct, filtered, direct, swept, None, None, None, filtered]
    assert list(column(result).values()) == expected
    assert [x["multiplications"] for x in load_sweep(tmp_path).summary()] == expected
    with (tmp_path / "sweep.csv").open() as file:
        written = [row["multiplications"] for row in csv.DictReader(file)]
    assert [float(x) if x else None for x in written] == expected
    assert f" {swept} " in result.table()
    assert "retracing" not in caplog.text  # of which TensorFlow warned for five graphs
    assert "no measure of complexity" in result.table()


def test_a_layer_that_settles_costs_the_steps_that_it_takes():
    rng, layer = np.random.default_rng(0), make("sor", "bit", 2)
    h = rng.normal(size=(1, 8, 4, 2)) @ [1, 1j]
    result = sweep(
        {"sor": layer}, **LINK, channel=h, normalize=False, ebno_db=[-12, -2], max_frames=50
    )
    for row in result.rows():
        steps = layer.convergence(h[..., 0], h, no=0.5 / 10 ** (row["ebno_db"] / 10)).iterations
        # The order of the users is drawn, and may cost a sweep or two.
        assert row["multiplications"] == pytest.approx(layer.cost(4, 8, steps).mean(), abs=2 * 64)
    assert result.rows()[1]["multiplications"] > result.rows()[0]["multiplications"]


def test_the_soft_output_counts_if_there_is_a_code():
    names = ["lmmse", "gs", "gs:soft_output=diagonal"]
    result = sweep(names, **LINK, coderate=0.5, code_length=200, ebno_db=[-8], max_frames=4)
    layers = make("ode"), make("gs"), make("gs", soft_output="diagonal")
    assert list(column(result).values()) == [sum(x.cost(4, 8)) for x in layers]
    assert column(result)["gs"] > column(result)["gs:soft_output=diagonal"] + 4 * 4**3


@pytest.mark.parametrize("modulation", ["qpsk", "qpsk,16qam,qpsk"])
def test_the_bound_is_the_error_rate_of_a_stream_alone(modulation):
    """By the density of ‖h‖², for three streams on two antennas."""
    link = {"num_streams": 3, "num_rx_ant": 2, "modulation": modulation, "target_errors": 10**6}
    result = sweep(["mfb", "list"], **link, ebno_db=[2], max_frames=20_000, progress=False)
    sizes = np.array([2, 2, 2] if modulation == "qpsk" else [2, 4, 2])
    snr, points = sizes.mean() * 10**0.2, 2.0**sizes

    def ser(power):
        wrong = (1 - points**-0.5) * special.erfc(np.sqrt(1.5 * power * snr / (points - 1)))
        return np.mean(1 - (1 - wrong) ** 2)

    (bound, best), expected = result.rows(), stats.gamma(2).expect(ser)
    assert bound["ser"] == pytest.approx(expected, abs=4.5 * (expected / 60_000) ** 0.5)
    assert best["ser"] > bound["ser"]
