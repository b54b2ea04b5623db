"""An interrupted sweep ends with the counts of an unbroken one."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import pytest

from sionna_odemmse import load_sweep, sweep
from sionna_odemmse.sweeps import runner

SETTINGS = {
    "detectors": ["ode:analog_noise=0.1"],
    "num_streams": 2,
    "num_rx_ant": 2,
    "modulation": "qpsk",
    "ebno_db": [-2, 5, 10],
    "target_errors": 300,
    "batch_size": 20,
    "progress": False,
}
COMMAND = (
    "sweep --detectors ode:analog_noise=0.1 --streams 2 --antennas 2 --modulation qpsk "
    "--ebno -2 5 10 --target-errors 300 --batch-size 20 --quiet --out"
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


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_after_a_signal(how, unbroken, tmp_path):
    process = subprocess.Popen(
        [sys.executable, "-m", "sionna_odemmse", *COMMAND.split(), tmp_path],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as in a terminal
    )
    wait_for_counts(tmp_path, lambda: process.poll() is None)
    process.send_signal(how)
    message = process.communicate()[1]
    if how == signal.SIGINT:
        assert message == "sionna-odemmse: interrupted. The same command resumes the sweep.\n"
    assert process.returncode != 0
    assert not load_sweep(tmp_path).complete
    assert sweep(**SETTINGS, out=tmp_path).rows() == unbroken


def fill_the_disk(monkeypatch, after):
    allowed = iter(range(after))

    def fsync(descriptor):
        if next(allowed, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(runner, "_SAVE_INTERVAL", 0)


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, after=20)
        with pytest.raises(OSError, match=r"No space left.*sweep\.json"):
            sweep(**SETTINGS, out=tmp_path)
    return tmp_path


def test_after_a_full_disk(interrupted, unbroken):
    assert load_sweep(interrupted).rows()[0]["status"] == "interrupted"
    assert load_sweep(interrupted).rows()[0]["frames"] == 19 * 20
    assert sweep(**SETTINGS, out=interrupted).rows() == unbroken
    assert load_sweep(interrupted).complete


def test_other_settings_versions_and_runs_are_never_mixed_in(interrupted):
    file = interrupted / "sweep.json"
    before = file.read_bytes()
    with pytest.raises(ValueError, match=r"other settings \(`seed` was 0, not 1\)"):
        sweep(**SETTINGS, seed=1, out=interrupted)
    with runner._locked(interrupted), pytest.raises(ValueError, match="Another sweep is writing"):
        sweep(**SETTINGS, out=interrupted)
    assert file.read_bytes() == before
    content = json.loads(before)
    content["versions"]["tensorflow"] = "2.0.0"
    file.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"began with tensorflow 2\.0\.0"):
        sweep(**SETTINGS, out=interrupted)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sweep.json", '{"format": "sionna_odemmse.sweep", "form', "is not an intact sweep.json"),
        ("sweep.json", '{"format": "sionna_odemmse.sweep", "format_version": 2}', "Upgrade"),
        ("sweep.csv", "my own notes", "holds a sweep.csv of another run"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_left_alone(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        sweep(**SETTINGS, out=tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: content}
