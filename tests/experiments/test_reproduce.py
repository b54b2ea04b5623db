"""The paper's experiments."""

import csv

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.mapping import BinarySource

from sionna_odemmse import ODEMMSEDetector, cli
from sionna_odemmse.experiments import hardware
from sionna_odemmse.experiments.losses import Losses
from sionna_odemmse.experiments.sampling import Run


@pytest.mark.slow
def test_the_hardware_experiment_leaves_the_users_generator_alone():
    link = Losses(Run("hardware", False, 0, False), 2, 4, 2, 1 / 2, 4)
    bler = link._curve(ODEMMSEDetector(num_bits_per_symbol=2, t=1.0, analog_noise=0.01))
    config.seed = 5
    expected = np.asarray(BinarySource()([64]))
    config.seed = 5
    bler(0)
    np.testing.assert_array_equal(BinarySource()([64]), expected)


@pytest.mark.slow
def test_the_hardware_experiment_on_a_small_link(tmp_path, monkeypatch):
    """At its own size, it would take a fifth of CI's time."""
    monkeypatch.setattr(hardware, "_SETTINGS", {"weight_bits": (3, 10), "weight_error": (0.001,)})
    monkeypatch.setattr(
        hardware, "Losses", lambda run, n, m, bits, rate, _: Losses(run, 4, 16, bits, rate, 80, 0.1)
    )
    assert cli.main(["reproduce", "hardware", "--quiet", "--out", str(tmp_path)]) == 0
    losses = {}
    for row in csv.DictReader((tmp_path / "hardware.csv").read_text().splitlines()):
        losses.setdefault(row["value"], []).append(float(row["loss_db"]))
    assert [len(losses[x]) for x in ("3", "10", "0.001", "constellation")] == [8, 8, 8, 2]
    # On the same samples, a fine circuit stays within half of the search's step.
    assert np.abs(losses["10"] + losses["0.001"]).max() < 0.25 < np.median(losses["3"])


@pytest.mark.slow
def test_reproduce_is_seeded_and_meets_the_formulas(tmp_path):
    """The other experiments take minutes, and run in CI beside the tests."""
    names = ["ode", "rkcd-theory"]
    for folder, order in (("a", names), ("b", names[::-1])):
        assert cli.main(["reproduce", *order, "--quiet", "--out", str(tmp_path / folder)]) == 0
    files = {file.name: file.read_bytes() for file in (tmp_path / "a").iterdir()}
    assert set(files) == {f"{name}.{kind}" for name in names for kind in ("csv", "png")}
    assert files == {file.name: file.read_bytes() for file in (tmp_path / "b").iterdir()}
    for row in csv.DictReader(files["ode.csv"].decode().splitlines()):
        error = float(row["exact_standard_error"])
        assert float(row["exact"]) == pytest.approx(float(row["formula"]), abs=4.5 * error)
