"""Wrong input names the argument, what came and what is expected."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from sionna.phy import nr
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import StreamManagement

from benchmarks.samples import draw
from sionna_odemmse import ExponentialSchedule, InverseSchedule, Schedule

from ..line import tensor, tensorflow_only
from ..table import EQUALIZERS, LAYERS, MODES, in_mode, in_modes, make

Y, H, S = draw(3, 5, 4, 0.2).inputs
each_layer = pytest.mark.parametrize("name", LAYERS)


@each_layer
@pytest.mark.parametrize("mode", MODES)
def test_wrong_shapes(name, mode):
    for arguments, message in [
        ({"h": H.swapaxes(1, 2)}, r"`h` must have shape .* m = 5 .* got \(4, 3, 5\).*transposed"),
        ({"h": H[..., :0]}, r"`h` must have at least one antenna and one stream.*\(4, 5, 0\)"),
        ({"h": H[0, 0]}, r"`h` must have shape \[..., m, n\], but got \(3,\)"),
        ({"h": H[:3]}, r"batch shape \(3,\) of `h` must broadcast against \(4,\)"),
        ({"y": Y[..., None]}, "Drop the last axis of `y`"),
        ({"s": S[:, :4]}, r"`s` must be a square covariance \[..., 5, 5\].*got shape \(5, 4\)"),
        ({"s": S[:3, :3]}, r"`s` must be a square covariance \[..., 5, 5\].*got shape \(3, 3\)"),
        ({"s": S[0]}, r"`s` must be a covariance .* got a vector of shape \(5,\).*`no=`"),
        ({"s": None}, "exactly one of `s` .* and `no` .* got neither"),
        ({"no": 0.1}, "exactly one of `s` .* and `no` .* got both"),
        ({"s": None, "no": np.ones((4, 5))}, r"`no` must be a scalar or broadcast .* \(4, 5\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            in_mode(make(name), mode)(**{"y": Y, "h": H, "s": S, **arguments})


@pytest.mark.enough(name=["ode"])
@each_layer
def test_wrong_values(name):
    for arguments, message in [
        ({"s": None, "no": -0.1}, "`no` is a variance and must not be negative, but got -0.1"),
        ({"s": -3}, "`s` is a variance and must not be negative, but got -3"),
        ({"s": None, "no": 1j}, "`no` is a variance and must be real"),
        ({"s": -S}, "The diagonal of `s` is a variance and must not be negative"),
        ({"s": S * (1 + 1j)}, "The diagonal of `s` is a variance and must be real"),
        ({"s": S + np.eye(5, k=1)}, "`s` must be a covariance, Hermitian"),
        ({"s": S + np.eye(5, k=1) + np.eye(5, k=-1)}, "`s` must be .* positive semi-definite"),
        ({"y": "abc"}, "`y` must be a numeric tensor or array, but got 'abc'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make(name)(**{"y": Y, "h": H, "s": S, **arguments})


@tensorflow_only
@pytest.mark.parametrize(("name", "mode"), [("ode", "graph"), ("rkcd", "xla"), ("list", "xla")])
def test_a_value_that_only_the_graph_knows_gives_nan(name, mode):
    layer, s = make(name, "bit"), np.tile(S, (4, 1, 1))
    s[1] *= -1
    s[2, 0, 1] = s[2, 1, 0] = 5
    by_no, by_s = in_mode(lambda no, s: (layer(Y, H, no=no), layer(Y, H, s)), mode)(
        tensor(np.float32([0.2, -0.2, 0.0, np.nan])), s
    )
    assert np.isnan(by_no).mean((1, 2)).tolist() == [0, 1, 0, 1]
    assert np.isnan(by_s).mean((1, 2)).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sor", {"omega": 2.0}, "`omega` must lie strictly between 0 and 2, but got 2.0"),
        ("sor", {"omega": 0}, "`omega` must lie strictly between 0 and 2, but got 0"),
        ("sor", {"symmetric": "no"}, "`symmetric` must be True or False, but got 'no'"),
        ("ode", {"t": -1}, "`t` must not be negative, but got -1"),
        ("ode", {"eta": np.nan}, "`eta` must be finite"),
        ("ode", {"solver": "eular"}, "`solver` must be one of .* Did you mean 'euler'"),
        ("ode", {"step_size": 0.1}, '`step_size` is 0.1, but solver="exact"'),
        ("ode", {"analog_noise": -1}, "`analog_noise` must not be negative"),
        ("tode", {"eta": 1.0}, "no argument `eta`: its `schedule`"),
        ("tode", {"schedule": InverseSchedule}, "`schedule` must be an instance"),
        ("rkcd", {"damping": -2}, "`damping` must be positive, but got -2"),
        ("rkcd", {"dampnig": 2}, "no argument `dampnig`. Did you mean 'damping'"),
        ("rkcd", {"bounds": (5, 1)}, "`bounds` must be .* low <= high"),
        ("rkcd", {"num_iter": 2.5}, "`num_iter` must be an integer, but got 2.5"),
        ("rkcd", {"learnable": True}, "`num_iter` must be the number of steps to learn"),
        ("rkcd", {"output": "bits"}, "`output` must be one of .* Did you mean 'bit'"),
        ("rkcd", {"bits": 3}, "`num_bits_per_symbol` must be even for QAM, but got 3"),
        ("rkcd", {"precision": "half"}, "`precision` must be one of"),
        ("rkcd", {"constellation": Constellation("qam", 2)}, "`num_bits_per_symbol` is 4, but"),
        ("list", {"output": "equalized"}, "not supported by ListDetector, whose result is no"),
        ("list", {"num_iter": 3}, "ListDetector has no argument `num_iter`"),
        ("oamp", {"bits": None}, "`num_bits_per_symbol` .* or `constellation` is needed"),
        ("oamp", {"num_iter": 0}, "`num_iter` must be at least 1, but got 0"),
    ],
)
def test_wrong_options(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(name, **options)


def test_wrong_schedules_and_times():
    class Inconsistent(Schedule):
        def excess(self, t):
            return np.exp(-t)

        def integral(self, t):
            return -np.exp(-t)

    with pytest.raises(ValueError, match=r"Inconsistent.integral\(t\) must be the integral"):
        make("tode", schedule=Inconsistent())
    with pytest.raises(ValueError, match="`gamma` must be positive, but got -1"):
        ExponentialSchedule(1.0, -1.0)
    with pytest.raises(ValueError, match="`times` must be finite and not negative, but got -1"):
        make("ode").trajectory(Y, H, S, times=[0, -1])


@pytest.mark.parametrize(
    ("version", "backend", "advice"),
    [
        ("0.19.2", "tensorflow", 'found 0.19.2. Install one with: pip install "sionna>=1.2,<2"'),
        ("3.0.0", "torch", "found 3.0.0. Install one with"),
        ("1.2.2", "torch", "'torch'. Set the environment variable KERAS_BACKEND=tensorflow"),
        ("2.2.0", "jax", "'jax'. Set the environment variable KERAS_BACKEND=torch"),
    ],
)
def test_importing_in_the_wrong_environment(version, backend, advice, tmp_path):
    (tmp_path / "sionna.py").write_text(f"__version__ = {version!r}")
    done = subprocess.run(
        [sys.executable, "-c", "import sionna_odemmse"],
        cwd=tmp_path,
        env={**os.environ, "KERAS_BACKEND": backend},
        capture_output=True,
        text=True,
    )
    assert done.stderr.splitlines()[-1].startswith("ImportError")
    assert advice in done.stderr


@pytest.mark.enough(name=["ode", "rkcd"])
@pytest.mark.parametrize(("name", "mode"), in_modes(EQUALIZERS, graph=["ode"], xla=["ode"]))
@pytest.mark.parametrize("vectors", [2, 1])
def test_a_variance_that_sionna_would_align_otherwise(name, mode, vectors):
    y, h, no = np.ones((2, vectors, 1)), np.ones((1, 1)), np.array([1, 0.01])
    layer = make(name)
    with pytest.warns(UserWarning, match=r"no\[\.\.\., None\] .* AWGN .* no\[None\]") as seen:
        found = in_mode(lambda no: layer(y, h, no=no), mode)(no)
        layer.estimate(y, h, no=no)
    assert len(seen) == 1
    with warnings.catch_warnings(action="error", category=UserWarning):
        np.testing.assert_allclose(found[1], make(name)(y, h, no=no[None])[1], 1e-4)
        assert make(name)(y, h, no=no[..., None])[1].shape == y.shape
        make(name)(np.ones((3, 2, 1)), h, no=no)  # which only one reading fits
    with pytest.warns(UserWarning, match="AWGN"):
        make(name).convergence(y, h, no=no)
    with pytest.raises(ValueError, match=r"must broadcast.*no\[\.\.\., None\]"):
        make(name)(np.ones((2, 3, 1)), h, no=no)


@pytest.mark.enough(name=["ode"])
@each_layer
def test_the_habits_of_other_blocks_are_shown_the_way(name):
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig(n_size_bwp=1))
    grid, streams = transmitter.resource_grid, StreamManagement(np.ones((1, 1), int), 1)
    wrapper = rf"OFDMDetector\({LAYERS[name].__name__}\("
    with pytest.raises(TypeError, match=wrapper):
        LAYERS[name]("bit", "app", grid, streams, "qam", 4)
    with pytest.raises(TypeError, match=wrapper):
        make(name, resource_grid=grid, stream_management=streams)
    with pytest.raises(TypeError, match=wrapper):
        nr.PUSCHReceiver(transmitter, mimo_detector=make(name, "bit"))(transmitter(2)[0], 0.1)
    with pytest.raises(ValueError, match="without the first"):
        LAYERS[name]("lmmse", "bit", "app", "qam", 4)
    layer = make(name)
    for method in (layer, layer.estimate, layer.convergence):
        with pytest.raises(TypeError, match=r"layer\(y, h, s\)"):
            method([Y, H, S])
