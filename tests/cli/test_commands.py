"""The command line, as a newcomer meets it."""

import logging
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

from sionna_odemmse import cli, load_sweep

PROGRAM = Path(sys.executable).with_name("sionna-odemmse")


@pytest.mark.stood_in_by("test_options_reach_the_sweep")
def test_the_default_sweep_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL")
    command = [PROGRAM, "sweep", "--max-frames", "2000"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert all("Eb/N0" in line for line in done.stderr.splitlines() if line)
    assert done.stdout.split("BER\n")[1].split()[3:9] == [
        "lmmse",
        "ode",
        "tode",
        "rkcd",
        "sor",
        "oamp",
    ]
    (folder,) = (tmp_path / "sweep-results").iterdir()
    assert matplotlib.image.imread(folder / "sweep.png").std() > 0.05
    ber = [row["ber"] for row in load_sweep(folder).rows() if row["detector"] == "rkcd"]
    assert ber[0] > 0.05 > 0.005 > ber[-2]


@pytest.mark.enough(words=[["sweep"]])
@pytest.mark.parametrize("words", [[], ["sweep"], ["reproduce"]])
def test_help_loads_no_framework(words):
    command = [sys.executable, "-X", "importtime", "-m", "sionna_odemmse", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("usage: sionna-odemmse")
    assert "sionna_odemmse.cli" in done.stderr
    assert not re.search(r"\| +(tensorflow|torch)$", done.stderr, re.M)


def test_options_reach_the_sweep(tmp_path):
    words = (
        "sweep --detectors tode:t=1,schedule=InverseSchedule(alpha=5) --streams 2 --antennas 3 "
        "--modulation 4pam --rx-corr -.5 --ebno -10:-6:2 -1e0 --target-errors 5 --seed 3 --quiet"
    )
    assert cli.main([*words.split(), "--out", str(tmp_path)]) == 0
    expected = {
        "ebno_db": [-10, -8, -6, -1],
        "channel": "kronecker",
        "tx_corr": 0,
        "rx_corr": -0.5,
        "seed": 3,
    }
    assert expected.items() <= load_sweep(tmp_path).settings.items()


def test_a_program_keeps_the_logging_that_it_disabled(tmp_path):
    words = "sweep --detectors ode --ebno 0 --max-frames 10 --quiet --out"
    logging.disable(logging.INFO)
    try:
        assert cli.main([*words.split(), str(tmp_path)]) == 0
        assert logging.root.manager.disable == logging.INFO
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.usefixtures("without_plots")
def test_a_warning_about_a_channel_file_gets_one_line(tmp_path, capsys):
    np.savez(tmp_path / "h.npz", H_r=np.eye(2), H_i=np.eye(2))
    words = "sweep --detectors ode --ebno 0 --max-frames 10 --key H_r --axes antenna,stream --quiet"
    places = "--channel-file", str(tmp_path / "h.npz"), "--out", str(tmp_path)
    assert cli.main([*words.split(), *places]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("sionna-odemmse: warning: ")
    assert "H_i" in line
    assert "`" not in line


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep --streams 0", "--streams must be at least 1, but got 0"),
        ("sweep --streams many", "argument --streams: invalid int value"),
        ("sweep --stream 2", "unrecognized arguments"),
        ("sweep --detectors rckd", "Did you mean 'rkcd'?"),
        ("sweep --detectors sor:omega=3", "omega must lie strictly between 0 and 2"),
        ("sweep --detectors rkcd:num_iter", "Write it like rkcd:num_iter=8"),
        ("sweep --detectors ep --modulation bpsk", "takes only QAM"),
        ("sweep --modulation 32qam", "--modulation must be one of"),
        ("sweep --ebno 5:0:1", "START:STOP:STEP"),
        ("sweep --ebno nan", "--ebno must be finite"),
        ("sweep --channel rayleigh --tx-corr 0.5", "--channel must be kronecker"),
        ("sweep --coderate 2", "--coderate must lie between"),
        ("sweep --batch-size 1000000000 --max-frames 1000000000", "would fit"),
        ("reproduce tabel1", "Did you mean 'table1'?"),
        ("reproduce optics --round-trip-ns 0", "--round-trip-ns must be positive"),
        ("", "required: command"),
    ],
)
def test_a_bad_option_gets_one_line(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())
