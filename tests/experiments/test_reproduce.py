"""The paper's experiments."""

import csv

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.mapping import BinarySource

from benchmarks.samples import draw
from sionna_odemmse import ODEMMSEDetector, cli
from sionna_odemmse.experiments import published_oamp
from sionna_odemmse.experiments.coded_link import CodedLink
from sionna_odemmse.experiments.sampling import Run

from ..table import assert_mean


def test_published_oamp_follows_its_state_evolution():
    """Ma and Ping's recursion for the MSE, which holds for large systems of any spectrum."""
    n, m, no = 128, 192, 0.25
    data = draw(n, m, 40, no, bits=2, gain=m**-0.5, dtype=complex)
    errors = np.mean(np.abs(published_oamp.trajectory(data.y, data.h, no, 3) - data.x) ** 2, -1)
    values, v2 = np.linalg.svd(data.h, compute_uv=False) ** 2, 1.0
    for found in errors[1:]:
        tau2 = 1 / (1 / np.mean(no * v2 / (no + v2 * values)) - 1 / v2)
        mse = published_oamp.qpsk_mmse(np.array(tau2))
        assert_mean(found, mse)
        v2 = 1 / (1 / mse - 1 / tau2)
    assert errors[3].mean() < 0.8 * errors[1].mean()


@pytest.mark.slow
def test_the_hardware_experiment_leaves_the_users_generator_alone():
    link = CodedLink(Run("hardware", False, 0, False), 2, 4, 2, 1 / 2, 4)
    bler = link._curve(ODEMMSEDetector(num_bits_per_symbol=2, t=1.0, analog_noise=0.01))
    config.seed = 5
    expected = np.asarray(BinarySource()([64]))
    config.seed = 5
    bler(0)
    np.testing.assert_array_equal(BinarySource()([64]), expected)


@pytest.mark.slow
def test_reproduce_is_seeded_and_meets_the_formulas(tmp_path):
    """The whole of `reproduce` takes minutes, and runs in CI after the tests."""
    names = ["ode", "rkcd-theory"]
    for folder, order in (("a", names), ("b", names[::-1])):
        assert cli.main(["reproduce", *order, "--quiet", "--out", str(tmp_path / folder)]) == 0
    files = {file.name: file.read_bytes() for file in (tmp_path / "a").iterdir()}
    assert set(files) == {f"{name}.{kind}" for name in names for kind in ("csv", "png")}
    assert files == {file.name: file.read_bytes() for file in (tmp_path / "b").iterdir()}
    for row in csv.DictReader(files["ode.csv"].decode().splitlines()):
        error = float(row["exact_standard_error"])
        assert float(row["exact"]) == pytest.approx(float(row["formula"]), abs=4.5 * error)
