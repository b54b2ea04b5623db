"""A sweep over a setting is made of ordinary sweeps."""

import csv
import functools
import itertools
import re

import numpy as np
import pytest
from sionna.phy import mimo

from sionna_odemmse import Circuit, cli, load_sweep, sweep
from sionna_odemmse.baselines import CGDetector
from sionna_odemmse.sweeps.running import batches

from ..table import make

pytestmark = pytest.mark.usefixtures("without_plots")

LINK = {"num_streams": 3, "num_rx_ant": 4, "modulation": "qpsk", "progress": False}
LINK |= {"ebno_db": [-4, 0], "target_errors": 60, "batch_size": 100}
STEPS = {"over": {"num_iter": [1, 2]}}


def part(result, name, value, label=None):
    """The rows of one value, as an ordinary sweep has them."""
    rows = (x for x in result.rows() if x[name] == value and label in (None, x["detector"]))
    return [{k: x for k, x in row.items() if k != name} for row in rows]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("num_streams", np.arange(1, 3)),
        ("rx_corr", [0, 0.7]),
        ("modulation", ["bpsk", "qpsk,16qam,qpsk"]),
        ("coderate", [None, 0.5]),
    ],
)
def test_each_value_of_the_link_has_the_counts_of_its_ordinary_sweep(name, values):
    link = LINK | {"max_frames": 200, "ebno_db": [-4]}
    result = sweep(["ode", "sor"], over={name: values}, **link)
    for value in values:
        assert part(result, name, value) == sweep(["ode", "sor"], **link | {name: value}).rows()
    assert result.settings[name] is None
    assert sweep(**result.settings, progress=False).rows() == result.rows()
    assert f"{name}  Eb/N0" in result.table()


@pytest.mark.stood_in_by("test_a_circuits_setting")
def test_text_layers_and_functions_are_varied_and_the_others_run_once(monkeypatch):
    def function(y, h, s, num_iter=7):
        return CGDetector("equalized", num_iter=num_iter)(y, h, s)

    def run(self, *args):
        started.extend(self._settings.labels * (args[:2] == (0, 0)))
        return own(self, *args)

    started, own, layer = [], batches.Simulator.run, CGDetector(num_bits_per_symbol=2, num_iter=7)
    monkeypatch.setattr(batches.Simulator, "run", run)
    varied = {"text": "cg:num_iter=7", "layer": layer, "function": function}
    result = sweep({"lmmse": "lmmse", **varied}, **STEPS, **LINK)
    assert started == ["lmmse", *varied, *varied]
    assert layer.num_iter == 7
    assert part(result, "num_iter", None) == sweep(["lmmse"], **LINK).rows()
    for steps, label in itertools.product([1, 2], varied):
        expected = sweep({label: f"cg:num_iter={steps}"}, **LINK).rows()
        found = part(result, "num_iter", steps, label)
        assert [x["bit_errors"] for x in found] == [x["bit_errors"] for x in expected]


@pytest.mark.stood_in_by("test_a_circuits_setting")
def test_a_level_line_has_the_same_samples_whatever_batches_it_would_choose():
    link = LINK | {"batch_size": None, "num_rx_ant": 32, "ebno_db": [-12], "max_frames": 3000}
    link |= {"target_errors": 10**6}
    result, ordinary = sweep(["ep", "cg"], **STEPS, **link), sweep(["ep", "cg:num_iter=2"], **link)
    assert ordinary.settings["batch_size"] < sweep(["cg"], **link).settings["batch_size"]
    errors = [[x["bit_errors"] for x in each.rows()] for each in (result, ordinary)]
    assert errors[0][::2] == errors[1]


@pytest.mark.stood_in_by("test_a_circuits_setting")
def test_values_whose_batches_differ_bring_a_note():
    link = LINK | {"modulation": "16qam", "ebno_db": [-4], "max_frames": 600}
    with pytest.warns(RuntimeWarning, match="The values had other samples") as notes:
        sweep(["kbest"], over={"k": [2, 256]}, **link | {"batch_size": None})
    size = int(re.search(r"`batch_size` of (\d+)", str(notes[0].message))[1])
    assert not sweep(["kbest"], over={"k": [2, 256]}, **link | {"batch_size": size}).notes


def test_the_table_has_the_frames_of_a_level_line():
    result = sweep(["lmmse", "cg"], over={"num_iter": [1]}, **LINK | {"ebno_db": [4]})
    level, varied = (x["frames"] for x in result.rows())
    assert f" {varied} / {level} " in result.table()
    assert "/  before the frames of lmmse" in result.table()


def test_a_circuits_setting():
    layer = make("ode", "bit", 2, circuit=Circuit("channel", weight_bits=12))
    detectors = {"ideal": "ode", "text": "ode:circuit=Circuit(stores=channel)", "layer": layer}
    result = sweep(detectors, over={"weight_bits": [2, 8]}, **LINK)
    for bits, label in itertools.product([2, 8], ["text", "layer"]):
        text = f"ode:circuit=Circuit(channel, weight_bits={bits})"
        assert part(result, "weight_bits", bits, label) == sweep({label: text}, **LINK).rows()
    ideal, *others = result.summary(target=0.05)
    assert (ideal["weight_bits"], ideal["gap_db"]) == (None, 0)
    assert others[1]["gap_db"] == others[1]["ebno_db"] - ideal["ebno_db"]


def test_a_trained_layer_keeps_its_weights():
    def trained(**options):
        layer = make("rkcd", "bit", 2, num_iter=2, learnable=True, **options)
        layer.step_weights.assign([0.5, 1.2])
        return {"mine": layer}

    result = sweep(trained(), over={"damping": [3.0]}, **LINK)
    assert part(result, "damping", 3) == sweep(trained(damping=3.0), **LINK).rows()
    with pytest.raises(ValueError, match="with num_iter=1, the weights depend on `num_iter`"):
        sweep(trained(), **STEPS, **LINK)


@pytest.mark.stood_in_by("test_an_unfinished_sweep_is_resumed_by_its_command")
def test_it_resumes_grows_and_opens_whole(tmp_path, monkeypatch):
    def run(self, *args):
        if self._settings.descriptions == ["cg:num_iter=2"] and next(calls) == 1:
            raise KeyboardInterrupt
        seen.append((self._settings.descriptions[0], *args))
        return own(self, *args)

    more = functools.partial(sweep, ["lmmse", "cg", "gs"], **LINK)
    expected = more(over={"num_iter": [1, 2, 3]}).rows()
    calls, seen, own = itertools.count(), [], batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    with pytest.raises(KeyboardInterrupt):
        sweep(["lmmse", "cg"], over={"num_iter": [1, 2, 9]}, **LINK, out=tmp_path)
    assert not load_sweep(tmp_path).complete
    assert "num_iter" in load_sweep(tmp_path).table()
    result = more(over={"num_iter": [3]}, out=tmp_path)
    assert result.rows() == load_sweep(tmp_path / "sweep.json").rows() == expected
    assert load_sweep(tmp_path).complete
    assert len(seen) == len(set(seen))
    assert load_sweep(tmp_path / "num_iter=3").rows() == part(result, "num_iter", 3)
    with (tmp_path / "sweep.csv").open() as file:
        assert [x["num_iter"] for x in csv.DictReader(file)][:5] == ["", "", "1", "1", "2"]
    files = {x: x.read_bytes() for x in (*tmp_path.rglob("*.json"), tmp_path / "sweep.csv")}
    assert {x["detector"] for x in sweep(["cg"], **STEPS, **LINK, out=tmp_path).rows()} == {"cg"}
    assert {x: x.read_bytes() for x in files} == files


@pytest.mark.stood_in_by("test_an_unfinished_sweep_is_resumed_by_its_command")
def test_a_folder_never_mixes_two_studies(tmp_path):
    detectors = {"a": "cg", "b": "gs"}
    sweep(detectors, **STEPS, **LINK, out=tmp_path / "over")
    sweep(detectors, **LINK, out=tmp_path / "plain")
    files = {x: x.read_bytes() for x in tmp_path.rglob("*.json")}
    for folder, changed, message in [
        ("over", {}, "`over` was num_iter, not None"),
        ("plain", STEPS, "`over` was None, not num_iter"),
        ("over", {"over": {"num_iter": [5]}, "seed": 1}, "`seed` was 0, not 1"),
        ("over", STEPS | {"detectors": {"a": "cg", "b": "lmmse"}}, "'b' were gs, not lmmse"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(**LINK | {"detectors": detectors} | changed, out=tmp_path / folder)
    assert {x: x.read_bytes() for x in tmp_path.rglob("*.json")} == files


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"num_iters": [1]}, "neither the link nor a detector has. Did you mean 'num_iter'"),
        ({"antennas": [4]}, "Use `num_rx_ant`"),
        ({"weight_bits": [4]}, r"as in ode:circuit=Circuit\(\)"),
        ({"ebno_db": [4]}, "cannot vary `ebno_db`"),
        ({"t": [1], "eta": [1]}, "must map one setting"),
        ({"t": 1}, "must list values of t"),
        ({"t": [1, 1.0]}, "each once"),
        ({"circuit": [Circuit()]}, "as numbers, texts or lists"),
        ({"t": [[[1, 2]]]}, "as numbers, texts or lists"),
        ({"t": [1, -1]}, "with t=-1, .*`t` must"),
        ({"csi_error": [0, 2]}, "with csi_error=2, .*must be below 1"),
        ({"mcs": [3]}, "does not apply to the flat link"),
        ({"num_iter": [1]}, "which 'cg:num_iter=3' states"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(over, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(["lmmse", "ode", "cg:num_iter=3"], over=over, **LINK, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_functions_values_reach_it_as_they_were_given():
    def function(y, h, s, widths=None, bits=None):
        seen.add(repr(widths))
        return mimo.lmmse_equalizer(y, h, s)

    seen = set()
    sweep({"mine": function}, over={"widths": [[4], [4, 4], 5]}, **LINK | {"max_frames": 10})
    assert seen == {"[4]", "[4, 4]", "5"}
    with pytest.raises(ValueError, match="'bits', which is a column of the results"):
        sweep({"mine": function}, over={"bits": [4]}, **LINK)


def test_sionnas_block_is_varied_as_text_alone():
    with pytest.raises(ValueError, match="Give Sionna's detector as text, such as kbest"):
        sweep({"a": mimo.KBestDetector("bit", 3, 4, "qam", 2)}, over={"k": [2]}, **LINK)


def test_a_note_names_its_value():
    with pytest.warns(RuntimeWarning, match="^With step_size=0.5: mine gave NaN"):
        sweep({"mine": "ode:solver=euler,t=3"}, over={"step_size": [0.01, 0.5]}, **LINK)


@pytest.mark.stood_in_by("test_an_unfinished_sweep_is_resumed_by_its_command")
def test_the_command_finds_its_folder_and_extends_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "sweep --detectors lmmse cg --streams 2 --antennas 3 --ebno 0 --max-frames 20 --quiet"
    for over in (
        *("num_iter=1,2", "num-iter 1 2 3", "num_iter=1,2", "streams=1", "coderate=1/2,none"),
        "modulation qpsk,16qam bpsk",
    ):
        assert cli.main(f"{words} --over {over}".split()) == 0
    assert [load_sweep(x).settings["over"] for x in sorted(tmp_path.glob("*/*"))] == [
        {"coderate": [0.5, None]},
        {"modulation": ["qpsk,16qam", "bpsk"]},
        {"num_iter": [1, 2, 3]},
        {"num_streams": [1]},
    ]
