"""Without a range, a sweep goes on until its curves cross the target or stop falling."""

import itertools
import json
import re

import numpy as np
import pytest
from scipy import optimize, special

from benchmarks.samples import gaussian
from sionna_odemmse import cli, load_sweep, sweep
from sionna_odemmse.sweeps.reporting.results import SweepResult
from sionna_odemmse.sweeps.running import batches
from sionna_odemmse.sweeps.setup.settings import Settings
from sionna_odemmse.sweeps.storage.counts import Counts
from sionna_odemmse.sweeps.storage.record import Record

from ..links.test_link import rayleigh_ber
from .test_resume import edit

pytestmark = pytest.mark.usefixtures("without_plots")

# Its first range is `FIRST_RANGE`, and its BER is 0.001 at 24 dB.
SLOW = {"num_streams": 1, "num_rx_ant": 1, "modulation": "qpsk", "progress": False}
SLOW |= {"detectors": ["ode"], "target_errors": 100}
COMMAND = "sweep --detectors ode --streams 1 --antennas 1 --modulation qpsk --quiet"
FIRST_RANGE = [0, 2, 4, 6, 8, 10]


def grown(*curves, target=1e-3, **options):
    """The result of a sweep whose error rates are these functions of Eb/N0."""
    settings = Settings([str(k) for k in range(len(curves))], **options)
    record = Record(settings, [{}], None, target_rate=target)
    frames, sizes = settings.max_frames, settings.units_per_frame

    def counts(rate):
        bits, blocks = (round(rate * frames * sizes[x]) for x in ("bit", "block"))
        blocks = blocks if settings.code else min(bits, frames)
        return Counts(frames, 0, bits, bits, block_errors=blocks, block_squares=blocks)

    while (ebno_db := record.next_point()) is not None:
        assert len(record.points) < 50
        record.add(ebno_db)
        record.points[ebno_db] = tuple(counts(curve(ebno_db)) for curve in curves)
    return SweepResult({"": record})


def falling(at, decibels_a_decade):
    return lambda x: min(1e-3 * 10 ** ((at - x) / decibels_a_decade), 0.5)


@pytest.mark.parametrize(("at", "slope"), [(5, 3), (41, 20), (150, 100), (-9, 3), (-70, 3)])
def test_a_crossing_is_found_on_either_side_however_slow_the_fall(at, slope):
    result = grown(falling(at, slope))
    assert result.summary()[0]["ebno_db"] == pytest.approx(at, abs=0.05)
    assert {at - 1, at + 1} <= set(result.settings["ebno_db"]) or at in result.settings["ebno_db"]
    assert not result.notes


def test_a_range_that_suffices_is_kept():
    assert grown(falling(1, 5), falling(-3, 5)).settings == Settings(["0", "1"]).as_dict()


def test_a_floor_ends_one_curve_and_not_the_other():
    result = grown(lambda x: 0.02 + falling(0, 5)(x), falling(61, 30))
    assert [x["ebno_db"] for x in result.summary()] == [None, pytest.approx(61, abs=0.05)]
    (note,) = result.notes
    assert "BER of 0.001 was not found for 0, because the BER has stopped falling" in note
    assert note in result.table()


def test_a_waterfall_between_two_points_gets_more():
    result = grown(lambda x: min(0.01 * 10 ** (4 * (0.4 - x)), 1), target=0.01, coderate=0.5)
    assert result.summary()[0]["ebno_db"] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("curve", "options", "reason"),
    [
        (falling(300, 120), {}, "above it even at 199 dB"),
        (falling(0, 5), {"target": 0.9}, "below it even at -199 dB"),
        (falling(0, 5), {"max_frames": 10}, "no error was seen at 0 dB.* Raise `max_frames`"),
    ],
)
def test_every_other_end_has_its_reason(curve, options, reason):
    result = grown(curve, **options)
    assert result.complete
    (note,) = result.notes
    assert re.search(reason, note)


@pytest.fixture(scope="module")
def unbroken():
    return sweep(**SLOW)


def test_it_meets_the_closed_form_and_the_counts_of_a_given_range(unbroken):
    expected, (found,) = (
        optimize.brentq(lambda x: rayleigh_ber(x, 1) - 1e-3, 0, 40),
        unbroken.summary(),
    )
    assert found["ebno_db"] == pytest.approx(
        expected, abs=found["ebno_db_high"] - found["ebno_db_low"]
    )
    assert sweep(**unbroken.settings, progress=False).rows() == unbroken.rows()
    given = sweep(**SLOW, ebno_db=FIRST_RANGE)
    assert (given.rows(), given.notes) == (unbroken.rows()[:6], [])


def test_a_path_loss_moves_the_range():
    h = 1e-6 * gaussian(np.random.default_rng(0), 1, 4, 1)
    result = sweep(**SLOW | {"num_rx_ant": 4}, channel=h, normalize=False)
    (found,), gain = result.summary(), np.sum(np.abs(h) ** 2)
    expected = 10 * np.log10(special.erfcinv(2e-3) ** 2 / gain)
    assert found["ebno_db"] == pytest.approx(expected, abs=0.5)
    assert min(result.settings["ebno_db"]) > 90


def test_an_error_floor_is_warned_of_and_stored(tmp_path):
    with pytest.warns(RuntimeWarning, match="for ode, because the BER has stopped") as caught:
        sweep(**SLOW, csi_error=0.1, out=tmp_path)
    result = load_sweep(tmp_path)
    assert (result.complete, result.notes) == (True, [str(caught[0].message)])
    assert result.rows()[-1]["ber"] == pytest.approx(rayleigh_ber(10 * np.log10(4.5), 1), rel=0.2)


@pytest.mark.parametrize("batch", [6, 9])
def test_an_interruption_changes_no_point(batch, unbroken, tmp_path, monkeypatch):
    def run(*args):
        if next(calls) == batch:
            raise KeyboardInterrupt
        return own(*args)

    calls, own = itertools.count(), batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    with pytest.raises(KeyboardInterrupt):
        sweep(**SLOW, out=tmp_path)
    assert (load_sweep(tmp_path).complete, load_sweep(tmp_path).notes) == (False, [])
    assert sweep(**SLOW, out=tmp_path).rows() == unbroken.rows()


def test_the_command_goes_to_its_target_rate_and_keeps_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lowest = []
    for target, errors in ((0.01, 50), (0.3, 50), (0.003, 60)):
        words = f"{COMMAND} --target-rate {target} --target-errors {errors}"
        assert cli.main(words.split()) == 0
        (folder,) = tmp_path.glob("*/*")
        assert load_sweep(folder).summary(target)[0]["ebno_db"] is not None
        lowest.append(load_sweep(folder).rows()[-1]["ber"])
    assert lowest[0] == lowest[1] > 0.003 > lowest[2]


def test_a_finished_sweep_that_cannot_grow_is_still_shown(tmp_path):
    fixed = sweep(**SLOW, ebno_db=FIRST_RANGE, out=tmp_path).rows()
    edit(tmp_path, lambda x: x["probe"]["outputs"][0].reverse())
    with pytest.warns(RuntimeWarning, match="No points are added.* 'ode' has changed"):
        assert sweep(**SLOW, out=tmp_path).rows() == fixed
    assert json.loads((tmp_path / "sweep.json").read_bytes())["target_rate"] is None
    with pytest.raises(ValueError, match="'ode' has changed"):
        sweep(**SLOW | {"target_errors": 10**4}, out=tmp_path)
