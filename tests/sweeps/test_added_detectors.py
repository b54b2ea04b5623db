"""A detector that joins a stored sweep."""

import itertools

import numpy as np
import pytest

from sionna_odemmse import cli, load_sweep, sweep
from sionna_odemmse.sweeps.running import batches

pytestmark = pytest.mark.usefixtures("without_plots")

LINK = {"num_streams": 2, "num_rx_ant": 2, "modulation": "qpsk", "progress": False}
LINK |= {"ebno_db": [-2, 3], "target_errors": 100, "batch_size": 50}
WORSE, BETTER = "cg:num_iter=1", "list"


@pytest.fixture
def runs(monkeypatch):
    """The Eb/N0, first frame and column of each run of a detector."""

    def run(self, ebno_db, start, stop, columns):
        found = own(self, ebno_db, start, stop, columns)
        seen.extend((ebno_db, start, k) for k in columns)
        return found

    seen, own = [], batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    return seen


@pytest.mark.enough(added=[BETTER])
@pytest.mark.parametrize("added", [WORSE, BETTER])
def test_it_ends_as_if_it_had_been_there_and_nothing_runs_twice(added, tmp_path, runs):
    together = sweep(["ode", added], **LINK)
    expected, runs[:] = sorted(runs), []
    before = sweep(["ode"], **LINK, out=tmp_path).rows()
    result = sweep(["ode", added], **LINK, out=tmp_path)
    assert result.rows() == load_sweep(tmp_path).rows() == together.rows()
    assert sorted(runs) == expected
    assert (result.rows()[:2] == before) == (added == WORSE)
    assert result.summary()[1]["seconds"] > 0


def test_frames_that_end_within_a_batch(tmp_path):
    sweep(["ode"], **LINK, max_frames=70, out=tmp_path)
    assert (
        sweep(["ode", BETTER], **LINK, out=tmp_path).rows() == sweep(["ode", BETTER], **LINK).rows()
    )


@pytest.mark.stood_in_by("test_frames_that_end_within_a_batch")
def test_catching_up_can_be_interrupted(tmp_path, monkeypatch):
    def run(*args):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return own(*args)

    before = sweep(["ode"], **LINK, out=tmp_path).rows()
    calls, own = itertools.count(), batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    with pytest.raises(KeyboardInterrupt):
        sweep(["ode", BETTER], **LINK, out=tmp_path)
    stopped = load_sweep(tmp_path)
    assert not stopped.complete
    assert [(x["status"], x["frames"]) for x in stopped.rows()[2:]] == [
        ("interrupted", 100),
        ("not simulated", 0),
    ]
    assert sweep(["ode"], **LINK, out=tmp_path).rows() == before
    three = [WORSE, "ode", BETTER]
    assert sweep(three, **LINK, out=tmp_path).rows() == sweep(three, **LINK).rows()


@pytest.mark.parametrize("labels", [["ode", "sor"], ["sor", "ode"]])
def test_a_gap_takes_unpaired_frames_as_independent(labels, tmp_path):
    sweep(["ode"], **LINK, out=tmp_path)
    first, second = sweep(labels, **LINK, out=tmp_path).summary(target=0.08)
    above, below = (
        second["ebno_db_high"] - second["ebno_db"],
        first["ebno_db"] - first["ebno_db_low"],
    )
    assert second["gap_db_high"] - second["gap_db"] == pytest.approx(np.hypot(above, below))
    paired = sweep(labels, **LINK).summary(target=0.08)[1]
    assert (
        paired["gap_db"] == second["gap_db"] < paired["gap_db_high"] + 1e-9 < second["gap_db_high"]
    )


def test_fewer_detectors_are_shown_but_never_run_alone(tmp_path):
    whole = sweep(["ode", WORSE], **LINK, out=tmp_path).rows()
    files = {x: x.read_bytes() for x in tmp_path.iterdir()}
    assert sweep([WORSE], **LINK, out=tmp_path).rows() == whole[2:]
    with pytest.raises(ValueError, match=r"needs more frames, and also has \['ode'\]"):
        sweep([WORSE], **LINK | {"ebno_db": [0]}, out=tmp_path)
    with pytest.raises(ValueError, match="to add one, name them all"):
        sweep(["ode", BETTER], **LINK, out=tmp_path)
    with pytest.raises(ValueError, match="settings of 'ode' were ode, not sor"):
        sweep({"ode": "sor", WORSE: WORSE, "more": "gs"}, **LINK, out=tmp_path)
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == files


def test_the_command_adds_to_its_folder_which_the_old_command_still_finds(
    tmp_path, monkeypatch, runs
):
    monkeypatch.chdir(tmp_path)
    for detectors in ("ode", f"ode {WORSE}", "ode", f"ode {WORSE}"):
        words = f"sweep --streams 2 --antennas 2 --ebno 0 --quiet --detectors {detectors}"
        assert cli.main(words.split()) == 0
    (folder,) = tmp_path.glob("*/*")
    assert load_sweep(folder).settings["detectors"] == ["ode", WORSE]
    assert runs == [(0, 0, 0), (0, 0, 1)]
