"""What a sweep counts and reports."""

import csv
import itertools
import subprocess
import sys

import numpy as np
import pytest
from sionna.phy import config

from benchmarks.samples import gaussian
from sionna_odemmse import load_sweep, sweep
from sionna_odemmse.backend import ops
from sionna_odemmse.layers.calls import reports
from sionna_odemmse.sweeps.running import memory
from sionna_odemmse.sweeps.setup.settings import Settings

from ..links.test_link import rayleigh_ber
from ..table import assert_mean, make

SMALL = {"num_streams": 2, "num_rx_ant": 4, "modulation": "qpsk", "progress": False}


def test_rates_and_intervals_meet_the_closed_form():
    result = sweep(["rkcd"], **{**SMALL, "num_streams": 1}, ebno_db=[-6, -3], target_errors=3000)
    for row in result.rows():
        error = (row["ber_high"] - row["ber_low"]) / (2 * 1.96)
        assert row["ber"] == pytest.approx(rayleigh_ber(row["ebno_db"], 4), abs=4.5 * error)
        assert error < 0.025 * row["ber"]
        assert row["status"] == "target reached"


def test_all_detectors_see_the_same_samples_which_the_seed_alone_decides():
    def errors(detectors, ebno_db=(0,), seed=0):
        options = {"max_frames": 3000, "target_errors": 10**6, "seed": seed}
        rows = sweep(detectors, **SMALL, ebno_db=ebno_db, **options).rows()
        return [(row["bit_errors"], row["symbol_errors"]) for row in rows if row["ebno_db"] == 0]

    first = ops.uniform([3], ops.float64)
    config.seed = 0
    _, lmmse, ode = errors(["ode:analog_noise=1", "lmmse", "ode"])
    assert [lmmse] == [ode] == errors(["ode"], (-2, 0)) != errors(["ode"], seed=1)
    np.testing.assert_array_equal(ops.uniform([3], ops.float64), first)


def test_what_was_not_measured_is_never_zero(tmp_path):
    result = sweep(
        ["lmmse", "ep"], **SMALL, ebno_db=[-5, 30, 40], max_frames=700, batch_size=300, out=tmp_path
    )
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))[:3]
    assert [row["status"] for row in rows] == ["below target", "no errors", "not simulated"]
    assert [row["frames"] for row in rows] == ["700", "700", "0"]
    assert [(bool(row["ber"]), bool(row["ber_high"])) for row in rows] == [(1, 1), (0, 1), (0, 0)]
    assert "<5.3e-03" in result.table()
    assert "0.00e+00" not in result.table()
    curve = load_sweep(tmp_path).plot(tmp_path / "again.png").axes[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), [float(rows[0]["ber"]), np.nan, np.nan])
    assert (tmp_path / "again.png").read_bytes() == (tmp_path / "sweep.png").read_bytes()


def test_a_frame_with_nan_is_reported_and_counts_as_wrong():
    with pytest.warns(RuntimeWarning, match=r"gave NaN in \d+ frames.* Are its steps stable"):
        result = sweep(
            ["ode:solver=euler,step_size=0.3,t=3"], **SMALL, ebno_db=[15], max_frames=1000
        )
    (row,) = result.rows()
    assert 100 < row["nan_frames"] == 1000 - row["frames"] < 900
    assert row["bits"] == 4000
    assert 0 <= row["bit_errors"] - 4 * row["nan_frames"] < 0.04 * row["frames"]
    assert "gave NaN" in result.table()


def test_vectors_beyond_the_precision_are_counted_and_named(tmp_path):
    def strained(y, h, s):
        index = np.arange(len(y))
        for flagged in (index < 3, (index > 1) & (index < 5)):
            reports.collector.get().append(np.stack([index, 0 * index, flagged], -1))
        return make("ode", "bit", 2)(y, h, s)

    options = {**SMALL, "ebno_db": [-3, -2], "max_frames": 204, "batch_size": 100}
    with pytest.warns(RuntimeWarning, match="mine got 28 vectors .* Set `precision` to double"):
        sweep({"ode": "ode", "mine": strained}, **options, out=tmp_path)
    result = load_sweep(tmp_path)
    (note,) = result.notes
    assert note.replace("`", "") in result.table().splitlines()
    assert "imprecise" not in result.rows()[0]


def with_zero_users(users):
    h = gaussian(np.random.default_rng(0), 100, 4, users)
    h[::5, :, 0] = 0
    return {**SMALL, "channel": h, "ebno_db": [0], "max_frames": 4000, "target_errors": 10**6}


@pytest.mark.parametrize(("users", "told"), [(2, "leaves 20 of the 100 samples"), (4, "5 %")])
@pytest.mark.usefixtures("without_plots")
def test_users_without_a_path_are_named_and_never_drawn(users, told, tmp_path):
    def recorder(y, h, s):
        powers.append(np.mean(np.abs(np.asarray(h)) ** 2, 1))
        return make("ode", "bit", 2)(y, h, s)

    powers, detectors = [], {"lmmse": "lmmse", "ep": "ep", "mine": recorder}
    with pytest.warns(RuntimeWarning, match=f"20 of the {100 * users} user channels .*{told}"):
        sweep(detectors, **with_zero_users(users), out=tmp_path)
    result = load_sweep(tmp_path)
    lmmse, ep, ours = result.rows()
    assert ep["bit_errors"] < lmmse["bit_errors"] == ours["bit_errors"]
    assert "never drawn" in result.table()
    assert np.min(powers[-1]) > 0
    assert_mean(powers[-1].mean(1), 1)


def test_missing_users_are_counted_apart_from_those_without_a_path(tmp_path):
    zeros, both = with_zero_users(3), with_zero_users(3)
    zeros["channel"][:7, :, 1], both["channel"][:7, 2, 1] = 0, np.nan
    told = "^7 of the 300 .* missing .* 20 of the 300 .* zero.* leaves 2 of the 100 samples"
    with pytest.warns(RuntimeWarning):
        expected = sweep(["ode"], **zeros).rows()
    with pytest.warns(RuntimeWarning, match=told) as caught:
        sweep(["ode"], **both, out=tmp_path)
    result = load_sweep(tmp_path)
    assert (result.rows(), result.notes) == (expected, [str(caught[0].message)])
    assert "zero or missing are left out" in result.plot().legends[0].get_title().get_text()


def test_with_such_users_all_detectors_still_answer_for_the_same_frames():
    with pytest.warns(RuntimeWarning):
        result = sweep(["ode", "lmmse", "ep"], **with_zero_users(2), skip_zeros=False)
    ode, lmmse, _ = result.rows()
    assert ode["bits"] == lmmse["bits"] == 16_000
    assert ode["ber"] == pytest.approx(0.2 / 4, abs=0.02)
    assert lmmse["ber"] > ode["ber"]
    assert "drawn like any other" in result.notes[0]
    assert "step" not in " ".join(result.notes)


def test_one_detectors_error_costs_the_others_nothing(tmp_path):
    def frail(y, h, s):
        if next(calls) == 2:
            raise RuntimeError("out of luck")
        return make("ode", "bit", 2)(y, h, s)

    calls, options = (
        itertools.count(),
        {**SMALL, "ebno_db": [-3], "max_frames": 300, "batch_size": 100},
    )
    with pytest.warns(RuntimeWarning, match="in 100 frames.* RuntimeError: out of luck"):
        sweep({"ode": "ode", "frail": frail}, **options, out=tmp_path)
    ours, theirs = load_sweep(tmp_path).rows()
    assert [ours] == sweep(["ode"], **options).rows()
    assert (theirs["frames"], theirs["nan_frames"]) == (200, 100)
    assert "out of luck" in load_sweep(tmp_path).table()


def test_the_frameworks_lack_of_memory_is_not_counted_against_a_detector(tmp_path):
    def greedy(y, h, s):
        if next(calls) == 2:
            ops.zeros([2**24, 2**24], ops.float64)
        return make("ode", "bit", 2)(y, h, s)

    calls = itertools.count()
    options = {**SMALL, "ebno_db": [-3], "max_frames": 300, "batch_size": 100}
    with pytest.raises(MemoryError):
        sweep({"greedy": greedy}, **options, out=tmp_path)
    (row,) = sweep({"greedy": greedy}, **options, out=tmp_path).rows()
    assert row["nan_frames"] == 0
    assert row["ber"] == sweep(["ode"], **options).rows()[0]["ber"]


def test_a_coded_sweep_reports_bler():
    result = sweep(
        ["lmmse", "rkcd"], **SMALL, coderate=0.5, code_length=200, ebno_db=[-4], max_frames=200
    )
    lmmse, rkcd = result.rows()
    assert (lmmse["blocks"], lmmse["bits"]) == (400, 40_000)
    assert 0.05 < lmmse["bler"] < 0.95
    assert rkcd["bler"] == pytest.approx(lmmse["bler"], abs=2 / 400)
    assert "BLER" in result.table()


GROWTH = """
import functools, gc, psutil
from sionna_odemmse.layers.base import DetectorBase
from sionna_odemmse.sweeps.running.batches import Simulator
from sionna_odemmse.sweeps.setup.study import Study

traces, receive = [], DetectorBase.call
DetectorBase.call = functools.wraps(receive)(lambda *x, **k: traces.append(1) or receive(*x, **k))
text = "rkcd:num_iter=1,soft_output=fast"  # which has no kernel, and so runs as a graph
study = Study.of([text], num_streams=2, num_rx_ant=2, modulation="qpsk", batch_size=16)
simulator = Simulator(study)

def run(indices):
    for index in indices:
        simulator.run(float(index % 7), 16 * index, 16 * index + 16)
    gc.collect()

# Counting the objects takes megabytes itself, so it stays outside the span that is weighed.
run(range(200))
objects, size = len(gc.get_objects()), psutil.Process().memory_info().rss
run(range(200, 2200))
more_bytes = psutil.Process().memory_info().rss - size
print(len(traces), more_bytes / 2000, (len(gc.get_objects()) - objects) / 2000)
"""


@pytest.mark.slow
def test_one_trace_and_flat_memory_over_2000_batches():
    """It has a process of its own, since other tests leave a heap that grows without any leak."""
    printed = subprocess.check_output([sys.executable, "-c", GROWTH])
    traces, more_bytes, more_objects = map(float, printed.split())
    assert traces == 1
    assert more_bytes < 500  # less than one batch's channels
    assert more_objects < 0.5


def test_the_batch_size_follows_the_antennas_and_must_fit(monkeypatch):
    assert Settings(num_streams=400, num_rx_ant=500).batch_size < 10 < 1000 < Settings().batch_size
    monkeypatch.setattr(memory, "available_bytes", lambda: 4 * 2**30)
    with pytest.raises(ValueError, match=r"A `batch_size` of \d+ would fit") as refusal:
        sweep(num_streams=400, num_rx_ant=500, batch_size=10_000)
    fitting = int(str(refusal.value).split()[-3])
    memory.check_fits(Settings(num_streams=400, num_rx_ant=500, batch_size=fitting))
