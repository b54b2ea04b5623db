"""Sweeps of a researcher's own detectors, and the answers that a sweep gives."""

import csv

import keras
import numpy as np
import pytest
from scipy import optimize

from sionna_odemmse import Circuit, cli, load_sweep, sweep, theory
from sionna_odemmse.sweeps.running import memory
from sionna_odemmse.sweeps.setup.settings import Settings

from ..links.test_link import rayleigh_ber
from ..table import make

SMALL = {"num_streams": 2, "num_rx_ant": 3, "modulation": "qpsk", "progress": False}
ONCE = {**SMALL, "ebno_db": [0], "max_frames": 2000, "target_errors": 10**6}


def errors(result):
    return {row["detector"]: row["bit_errors"] for row in result.rows()}


def zero_forcing(y, h, s):
    inverse = np.linalg.pinv(h)
    return (inverse @ np.asarray(y)[..., None])[..., 0], np.sum(np.abs(inverse) ** 2, -1) * s[
        :, :1, 0
    ]


def test_a_function_that_changes_its_inputs_spoils_no_other_detector():
    def careless(y, h, s):
        found = zero_forcing(y, h, s)
        for x in (y, h, s):
            x *= 2  # in place, under PyTorch
        return found

    found = errors(sweep({"zf": careless, "lmmse": "lmmse"}, **ONCE))
    assert found == errors(sweep({"zf": zero_forcing, "lmmse": "lmmse"}, **ONCE))


def test_every_kind_of_detector_sees_the_same_samples():
    own = {
        "layer": make("ode", "bit", 2),
        "equalizer": make("ode", bits=None),
        "mine": zero_forcing,
    }
    found = errors(sweep({x: x for x in ("lmmse", "zf", "mf", "pic", "kbest", "ml")} | own, **ONCE))
    assert found["layer"] == found["equalizer"] == found["pic"] == found["lmmse"]
    assert found["kbest"] == pytest.approx(found["ml"], rel=0.1)
    assert found["ml"] < found["lmmse"] < found["mine"] == found["zf"] < found["mf"]


def test_a_keras_file_on_the_command_line(tmp_path, capsys):
    y, h, no = (
        keras.Input((3,), dtype="complex64"),
        keras.Input((3, 2), dtype="complex64"),
        keras.Input((1,)),
    )
    layer, file = make("oamp", "bit", 2, num_iter=2, learnable=True), tmp_path / "net.keras"
    layer.gamma.assign([1, 0.9])
    model = keras.Model([y, h, no], layer(y, h, no=no))
    model.save(file)
    words = "sweep --streams 2 --antennas 3 --modulation qpsk --ebno 0 --plot-format pdf --quiet"
    words = [*words.split(), "--out", str(tmp_path / "run"), "--detectors", "L=lmmse", str(file)]
    assert cli.main(words) == 0
    assert (tmp_path / "run" / "sweep.pdf").read_bytes().startswith(b"%PDF")
    with (tmp_path / "run" / "sweep.csv").open() as table:
        written = {row["detector"]: int(row["bit_errors"]) for row in csv.DictReader(table)}
    assert written == errors(sweep({"L": "lmmse", "net": layer}, **SMALL, ebno_db=[0]))
    layer.gamma.assign([1, 0.899])
    model.save(file)
    assert cli.main(words) == 2
    assert "the weights or settings of 'net' were" in capsys.readouterr().err


def test_a_resumed_sweep_notices_changed_weights_and_code(tmp_path):
    gain, layer = keras.Variable(1.0), make("ode", "bit", 2)
    sweep({"a": lambda y, h, s: gain.value * layer(y, h, s)}, **ONCE, out=tmp_path)
    more = {**ONCE, "ebno_db": [1], "out": tmp_path}
    with pytest.raises(ValueError, match="the detector 'a' has changed"):
        sweep({"a": lambda y, h, s: gain.value * layer(y, h, 2 * s)}, **more)
    assert len(sweep({"a": lambda y, h, s: layer(y, h, s) * gain.value}, **more).rows()) == 2
    gain.assign(1.0001)
    with pytest.raises(ValueError, match="the weights or settings of 'a' were"):
        sweep({"a": lambda y, h, s: gain.value * layer(y, h, s)}, **more)


def test_labels_stay_plain_text(tmp_path):
    labels = ["=1+1", "a\r\nb", r'$\frac$ 5, "x"', "_own"]
    result = sweep(dict.fromkeys(labels, "ode"), **ONCE, out=tmp_path, plot_format="svg")
    lines = (tmp_path / "sweep.csv").read_bytes().decode().splitlines()
    assert [row[0] for row in csv.reader(lines)][1:] == ["'=1+1", "a b", *labels[2:]]
    assert [x.get_text() for x in result.plot().legends[0].get_texts()][2:] == labels[2:]
    assert (tmp_path / "sweep.svg").exists()
    assert "\r" not in sweep(["lmmse\r"], **ONCE).table()


@pytest.mark.parametrize(
    ("detectors", "options", "message"),
    [
        (["ml"], {"num_streams": 8, "num_rx_ant": 8, "modulation": "16qam"}, r"2\^32 candidates"),
        (["kbest"], {"num_streams": 4}, "at least as many antennas as streams"),
        ([zero_forcing], {}, "Give any other detector a label"),
        ({"a": "ode", "a ": "sor"}, {}, "each detector once"),
        ({"a": 3}, {}, "must map each label to"),
        ({"a": "none.keras"}, {}, "none.keras does not exist"),
        ({"a": lambda y, h, s: y}, {}, "in 'a', it must return LLRs"),
        ({"a": lambda y, h, s: y[:, :2]}, {}, r"Return \(x_hat, no_eff\)"),
        (["ode"], {"sead": 1}, "Did you mean 'seed'"),
    ],
)
def test_what_cannot_work_is_refused(detectors, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(detectors, **ONCE | options)


def test_k_best_takes_more_candidates_than_numpy_can_count():
    link = {"num_streams": 11, "num_rx_ant": 11, "modulation": "64qam", "ebno_db": [12]}
    found = errors(sweep(["lmmse", "kbest:k=4"], **link, max_frames=100, progress=False))
    assert found["kbest:k=4"] < found["lmmse"]


def test_the_summary_meets_the_closed_form():
    def deaf(y, h, s):
        return make("ode", "bit", 2)(y[:, :2], h[:, :2], s[:, :2, :2])

    link = {**SMALL, "num_streams": 1, "ebno_db": np.arange(-1, 7.0), "target_errors": 1500}
    result = sweep({"3": "ode", "same": "lmmse", "2": deaf}, **link)
    three, same, two = result.summary(0.01)
    exact = [optimize.brentq(lambda x, m=m: rayleigh_ber(x, m) - 0.01, -9, 9) for m in (3, 2)]
    for line, key, expected in ((three, "ebno_db", exact[0]), (two, "gap_db", exact[1] - exact[0])):
        error = (line[f"{key}_high"] - line[key]) / 1.96
        assert line[key] == pytest.approx(expected, abs=4.5 * error)
        assert error < 0.1
    assert [same[f"gap_db{end}"] for end in ("", "_low", "_high")] == pytest.approx(
        [0] * 3, abs=1e-6
    )
    assert (three["unconverged"], same["unconverged"]) == (0, None)
    assert three["seconds"] > 0
    assert result.summary(1e-9)[0]["ebno_db"] is None


@pytest.mark.filterwarnings("error:`circuit` is unstable")  # the table says so
@pytest.mark.parametrize("t", [None, 1.0])
def test_unstable_circuits_are_reported_and_counted_as_errors(t):
    link = {**ONCE, "num_rx_ant": 2, "ebno_db": [20], "max_frames": 4000}
    result = sweep([f"ode:t={t},circuit=Circuit(weight_bits=4,weight_error=0.02)"], **link)
    h = np.random.default_rng(0).normal(size=(4000, 2, 2, 2)) @ [1, 1j] / 2**0.5
    expected = theory.unstable_share(h, 0.005, Circuit(weight_bits=4, weight_error=0.02), draws=2)
    (row,) = result.rows()
    assert row["unstable"] == pytest.approx(expected, abs=4.5 * (2 * expected / 4000) ** 0.5)
    assert (row["nan_frames"], row["frames"]) == (0, 4000)
    assert row["ber"] >= row["unstable"] > 0.05
    assert "unstable" in result.table()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_memory_limit_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(line)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr("sionna_odemmse.utils.memory._OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr("sionna_odemmse.utils.memory._GROUPS", tmp_path)
    assert memory.available_bytes() == 123456789


def test_the_folder_of_the_default_sweep_keeps_its_name(monkeypatch):
    monkeypatch.setattr(memory, "bytes_per_frame", lambda _: 10**9)
    assert Settings().folder_name() == "8x16-16qam-c3d7d8f9"


@pytest.mark.usefixtures("without_plots")
def test_a_layer_that_runs_untrained_gets_a_note(tmp_path):
    fresh, trained = (make("rkcd", "bit", 2, num_iter=2, learnable=True) for _ in range(2))
    trained.step_weights.assign([0.9, 1.0])
    detectors = {"text": "oamp:learnable=True", "fresh": fresh, "trained": trained, "ode": "ode"}
    link = {"num_streams": 2, "num_rx_ant": 4, "modulation": "qpsk", "progress": False}
    with pytest.warns(RuntimeWarning, match="ran untrained"):
        sweep(detectors, **link, ebno_db=[0], max_frames=10, out=tmp_path)
    stored = load_sweep(tmp_path)
    assert [x.partition(" ran untrained")[0] for x in stored.notes] == ["text", "fresh"]
    assert stored.notes[0] in stored.table()
