"""An interrupted sweep ends with the counts of an unbroken one."""

import errno
import fcntl
import itertools
import json
import os
import subprocess
import sys
import time

import pytest

from sionna_odemmse import __version__, cli, load_sweep, sweep
from sionna_odemmse.backend import ops
from sionna_odemmse.sweeps.reporting import plots
from sionna_odemmse.sweeps.running import batches, counting
from sionna_odemmse.sweeps.storage import locks

from ..line import TORCH

pytestmark = pytest.mark.usefixtures("without_plots")

OTHER = "1.2.2" if TORCH else "2.2.0"
SETTINGS = {
    "detectors": ["ode:analog_noise=0.1"],
    "num_streams": 2,
    "num_rx_ant": 2,
    "modulation": "qpsk",
    "ebno_db": [-2, 2, 5],
    "target_errors": 150,
    "batch_size": 20,
    "progress": False,
}
COMMAND = (
    "sweep --detectors ode:analog_noise=0.1 --streams 2 --antennas 2 --modulation qpsk "
    "--ebno -2 2 5 --target-errors 150 --batch-size 20 --quiet --out"
)


@pytest.fixture(scope="module")
def unbroken():
    return sweep(**SETTINGS).rows()


def wait_for_counts(folder, running):
    while running():
        if (folder / "sweep.json").exists() and load_sweep(folder).rows()[0]["frames"]:
            return
        time.sleep(0.005)
    pytest.fail("The sweep ended before it could be disturbed.")


@pytest.mark.stood_in_by("test_after_ctrl_c")
def test_after_a_kill(unbroken, tmp_path):
    command = [sys.executable, "-m", "sionna_odemmse", *COMMAND.split(), tmp_path]
    with subprocess.Popen(command) as process:
        wait_for_counts(tmp_path, lambda: process.poll() is None)
        process.kill()
    assert not load_sweep(tmp_path).complete
    assert sweep(**SETTINGS, out=tmp_path).rows() == unbroken


def test_after_ctrl_c(unbroken, tmp_path, monkeypatch, capsys):
    def run(*args):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return own(*args)

    calls, own = itertools.count(), batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    assert cli.main([*COMMAND.split(), str(tmp_path)]) == 130
    message = "sionna-odemmse: interrupted. The same command resumes the sweep.\n"
    assert capsys.readouterr().err == message
    assert load_sweep(tmp_path).rows()[0]["frames"] == 5 * 20
    assert sweep(**SETTINGS, out=tmp_path).rows() == unbroken


def fill_the_disk(monkeypatch, after):
    allowed = iter(range(after))

    def fsync(descriptor):
        if next(allowed, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(counting, "_SAVE_INTERVAL", 0)


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, after=8)
        with pytest.raises(OSError, match=r"No space left.*sweep\.json"):
            sweep(**SETTINGS, out=tmp_path)
    return tmp_path


def test_after_a_full_disk(interrupted, unbroken):
    assert load_sweep(interrupted).rows()[0]["status"] == "interrupted"
    assert load_sweep(interrupted).rows()[0]["frames"] == 7 * 20
    assert sweep(**SETTINGS, out=interrupted).rows() == unbroken
    assert load_sweep(interrupted).complete


def test_other_settings_and_runs_are_never_mixed_in(interrupted):
    file = interrupted / "sweep.json"
    before = file.read_bytes()
    with pytest.raises(ValueError, match=r"other settings \(`seed` was 0, not 1\)"):
        sweep(**SETTINGS, seed=1, out=interrupted)
    with locks.locked(interrupted), pytest.raises(ValueError, match="Another sweep is writing"):
        sweep(**SETTINGS, out=interrupted)
    assert file.read_bytes() == before


def edit(folder, change):
    content = json.loads((folder / "sweep.json").read_text())
    change(content)
    (folder / "sweep.json").write_text(json.dumps(content))


def test_other_versions_resume_it_and_are_all_recorded(interrupted, unbroken):
    edit(interrupted, lambda x: x["versions"].update(tensorflow="2.0.0", sionna_odemmse="0.1.9"))
    assert sweep(**SETTINGS, out=interrupted).rows() == unbroken
    assert [x["sionna_odemmse"] for x in load_sweep(interrupted).all_versions] == [
        "0.1.9",
        __version__,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x["probe"]["samples"].reverse(), "the random samples have changed"),
        (
            lambda x: x["probe"]["outputs"][0].reverse(),
            "the detector 'ode:analog_noise=0.1' has changed",
        ),
        (
            lambda x: x["versions"].update(sionna=OTHER),
            f"Sionna {OTHER} draws other random samples",
        ),
    ],
)
def test_what_really_changed_is_named(change, message, interrupted):
    edit(interrupted, change)
    with pytest.raises(ValueError, match=message):
        sweep(**SETTINGS, out=interrupted)


def test_kinds_of_device_are_never_mixed(interrupted, unbroken, monkeypatch):
    own, before = ops.device_kind(), (interrupted / "sweep.json").read_bytes()
    assert json.loads(before)["device"] == own
    assert (own == "cpu") == ops.is_on_cpu(ops.uniform([1], ops.float64))
    with monkeypatch.context() as patch:
        patch.setattr(ops, "device_kind", lambda: "mps")
        with pytest.raises(ValueError, match=f"device {own} .* now run on mps.* Run it on {own},"):
            sweep(**SETTINGS, out=interrupted)
    assert (interrupted / "sweep.json").read_bytes() == before
    result = sweep(**SETTINGS, out=interrupted)
    assert (result.rows(), result.all_versions) == (unbroken, [batches.versions()])
    monkeypatch.setattr(ops, "device_kind", lambda: "mps")
    assert sweep(**SETTINGS, out=interrupted).rows() == unbroken  # which adds nothing


def test_a_sweep_without_a_device_takes_the_one_that_resumes_it(interrupted, monkeypatch):
    edit(interrupted, lambda x: (x.pop("device"), x.update(format_version=4)))
    monkeypatch.setattr(ops, "device_kind", lambda: "mps")
    assert sweep(**SETTINGS, out=interrupted).complete
    assert json.loads((interrupted / "sweep.json").read_bytes())["device"] == "mps"


def test_more_points_and_higher_targets_extend_it(tmp_path, unbroken, monkeypatch):
    sweep(**SETTINGS | {"ebno_db": [5], "target_errors": 100, "max_frames": 130}, out=tmp_path)
    spans, run = [], batches.Simulator.run
    monkeypatch.setattr(
        batches.Simulator, "run", lambda *args: spans.append(args[1:4]) or run(*args)
    )
    assert sweep(**SETTINGS, out=tmp_path).rows() == unbroken
    assert min(span for span in spans if span[0] == 5) == (5, 130, 140)
    spans.clear()
    assert sweep(**SETTINGS | {"ebno_db": [5]}, out=tmp_path).rows() == unbroken
    assert not spans


def test_the_command_finds_the_sweep_that_it_extends(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for more in ("--ebno 0", "--ebno 0 2 --target-errors 600", "--ebno 0 --seed 1"):
        assert (
            cli.main(f"sweep --detectors ode --streams 2 --antennas 2 --quiet {more}".split()) == 0
        )
    found = (load_sweep(folder).settings["ebno_db"] for folder in tmp_path.glob("*/*"))
    assert sorted(found) == [[0], [0, 2]]


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_without_flock_a_file_is_the_lock(number, tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    with locks.locked(tmp_path), pytest.raises(ValueError, match="Another sweep is writing"):
        sweep(**SETTINGS, out=tmp_path)
    (lock := tmp_path / ".sweep.soft-lock").write_text("1\nanother-node\n")
    with pytest.raises(ValueError, match=f"delete {lock}"):
        sweep(**SETTINGS, out=tmp_path)
    lock.unlink()
    assert sweep(**SETTINGS | {"max_frames": 20}, out=tmp_path).complete


def test_a_writer_whom_the_lock_misses_is_noticed(tmp_path, monkeypatch):
    def run(*args):
        (tmp_path / "sweep.json").write_text("another node's")
        return own(*args)

    own = batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    with pytest.raises(ValueError, match="Another sweep is writing"):
        sweep(**SETTINGS, out=tmp_path)
    assert (tmp_path / "sweep.json").read_text() == "another node's"


def test_a_file_that_is_open_elsewhere_for_a_moment(tmp_path, monkeypatch, unbroken):
    calls, replace = itertools.count(), os.replace

    def flaky(*paths):
        if next(calls) % 2 == 0:
            raise PermissionError(errno.EACCES, "in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky)
    sweep(**SETTINGS, out=tmp_path)
    assert load_sweep(tmp_path).rows() == unbroken


def test_a_link_stays_a_link(interrupted):
    (link := interrupted / "link.csv").symlink_to("target.csv")
    load_sweep(interrupted).to_csv(link)
    assert link.is_symlink()
    assert (interrupted / "target.csv").read_text().startswith("detector,")


def test_a_plot_that_fails_hides_no_table(tmp_path, capsys, monkeypatch):
    monkeypatch.undo()  # of `without_plots`
    monkeypatch.setattr(plots, "overview", lambda *_: 1 / 0)
    assert cli.main([*COMMAND.split(), str(tmp_path)]) == 1
    shown = capsys.readouterr()
    assert "SER" in shown.out
    assert "sweep.png could not be written" in shown.err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sweep.json", '{"format": "sionna_odemmse.sweep", "form', "is not an intact sweep.json"),
        ("sweep.json", '{"format": "sionna_odemmse.sweep", "format_version": 99}', "Upgrade"),
        ("sweep.csv", "my own notes", "holds a sweep.csv of another run"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_left_alone(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        sweep(**SETTINGS, out=tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: content}
