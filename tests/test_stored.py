"""Files that releases have written. Add a folder for each new format, and never change one."""

import csv
import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest

from sionna_odemmse import cli, load_sweep, sweep

from .line import TORCH, tensorflow_only
from .links.test_own_link import ONCE, flips
from .table import assert_close, make

STORED = Path(__file__).with_name("stored")
each_format = pytest.mark.parametrize(
    "folder", [*sorted(STORED.glob("format-?")), STORED / "format-2-torch"], ids=lambda x: x.name
)


@pytest.mark.parametrize(
    "folder", sorted(x.parent for x in STORED.glob("*/model.keras")), ids=lambda x: x.name
)
def test_a_stored_model_gives_its_stored_output(folder):
    arrays = np.load(folder / "model.npz")
    model, inputs = (
        keras.saving.load_model(folder / "model.keras"),
        [arrays[key] for key in ("y", "h", "no")],
    )
    outputs = model(inputs)
    assert len(outputs) == len(arrays) - 3
    for index, found in enumerate(outputs):
        if (folder.name, index) == ("format-1", 9):
            # Default OAMP, whose stored LLRs are too confident. The right ones are the mixture's.
            expected = make("oamp", "bit", model.layers[-1].constellation.num_bits_per_symbol)
            np.testing.assert_array_equal(found, expected(*inputs[:2], no=inputs[2]))
            assert np.mean(np.sign(found) == np.sign(arrays["arr_9"])) > 0.97
            continue
        assert_close(*(np.reshape(x, (len(x), -1)) for x in (found, arrays[f"arr_{index}"])), 5e-3)


@each_format
def test_a_stored_sweep_opens_whole(folder):
    result, stored = load_sweep(folder), json.loads((folder / "sweep.json").read_text())
    assert stored["settings"].items() <= result.settings.items()
    assert result.versions == stored["versions"]
    assert_has_its_rows(folder)


def test_a_stored_sweep_over_a_setting_opens_whole():
    assert load_sweep(STORED / "series-1").settings["over"] == {"num_iter": [1, 2]}
    assert_has_its_rows(STORED / "series-1")


def assert_has_its_rows(folder):
    result = load_sweep(folder)
    assert result.complete
    with (folder / "sweep.csv").open() as file:
        for row, written in zip(result.rows(), csv.DictReader(file), strict=True):
            for key, text in written.items():
                if isinstance(row[key], float):
                    assert row[key] == pytest.approx(float(text))
                else:
                    assert text == ("" if row[key] is None else str(row[key]))


@each_format
def test_a_lost_setting_is_not_replaced_by_its_default(folder, tmp_path):
    content = json.loads((folder / "sweep.json").read_text())
    content["settings"]["tx_corr"] = None
    (tmp_path / "sweep.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="a setting has no value"):
        load_sweep(tmp_path)


PUNCTURED = "format-3-unfinished-punctured"
UNFINISHED = sorted(x.name for x in STORED.glob("*-unfinished*") if ("torch" in x.name) == TORCH)


@tensorflow_only
def test_an_unfinished_sweep_of_a_code_that_fails_is_resumed(tmp_path, monkeypatch, without_plots):
    """Its `finished.csv` has 132 wrong bits, which are guesses at bits that cannot be known.

    Their LLRs are 0, but for the rounding of Sionna's decoder in an optimised graph. The right
    count is that of the same decoder in eager mode, which the switch selects here.
    """
    rows = []
    for kernel in "01":
        monkeypatch.setenv("SIONNA_ODEMMSE_KERNEL", kernel)
        monkeypatch.chdir(shutil.copytree(STORED / PUNCTURED, tmp_path / kernel))
        assert cli.main(Path("command.txt").read_text().split()) == 0
        (row,) = load_sweep(*Path().glob("sweep-results/*/sweep.json")).rows()
        rows.append((row["frames"], row["symbol_errors"], row["bit_errors"]))
    assert rows == [(40, 0, 148)] * 2


@pytest.mark.parametrize("folder", [x for x in UNFINISHED if x != PUNCTURED])
def test_an_unfinished_sweep_is_resumed_by_its_command(
    folder, tmp_path, monkeypatch, without_plots
):
    """`finished.csv` is what the release that began the sweep made of it.

    The second has so many streams that its early stop had the fast soft output, which it keeps.
    """
    monkeypatch.chdir(shutil.copytree(STORED / folder, tmp_path / "copy"))
    (file,) = Path().glob("sweep-results/*/sweep.json")
    assert not load_sweep(file).complete
    assert cli.main(Path("command.txt").read_text().split()) == 0
    with open("finished.csv") as finished:
        for row, then in zip(load_sweep(file).rows(), csv.DictReader(finished), strict=True):
            assert row["frames"] == int(then["frames"])
            # A solver's tolerance of 1e-3 can move about that share of the decisions.
            assert row["bit_errors"] == pytest.approx(int(then["bit_errors"]), rel=3e-3)


def test_an_unfinished_sweep_of_a_users_link_is_resumed(tmp_path, without_plots):
    copy = shutil.copytree(STORED / ("format-7-own-link" + "-torch" * TORCH), tmp_path / "copy")
    assert load_sweep(copy).rows()[0]["frames"] == 20
    resumed, fresh = (sweep(["ode"], link=flips, **ONCE, out=x) for x in (copy, tmp_path / "new"))
    assert resumed.rows() == fresh.rows()
    old, new = (json.loads(x.read_text())["probe"] for x in tmp_path.glob("*/sweep.json"))
    assert old == new


@tensorflow_only
def test_a_finished_sweep_with_the_earlier_default_range_grows(
    tmp_path, monkeypatch, without_plots
):
    monkeypatch.chdir(shutil.copytree(STORED / "format-4-default-range", tmp_path / "copy"))
    (file,) = Path().glob("sweep-results/*/sweep.json")
    before = load_sweep(file)
    assert (before.complete, before.notes, before.summary()[0]["ebno_db"]) == (True, [], None)
    assert cli.main(Path("command.txt").read_text().split()) == 0
    assert load_sweep(file).rows()[:6] == before.rows()
    assert load_sweep(file).summary()[0]["ebno_db"] > 20


@tensorflow_only
def test_a_first_format_sweep_of_oamp_is_not_mixed_with_todays(tmp_path):
    (file,) = (STORED / "format-1-unfinished").glob("sweep-results/*/sweep.json")
    (tmp_path / "sweep.json").write_text(file.read_text().replace('"sor"', '"oamp"'))
    with pytest.raises(ValueError, match="because the detector 'oamp' has changed"):
        sweep(**load_sweep(tmp_path).settings, out=tmp_path)


def test_frames_with_nan_that_an_earlier_format_left_out_count_as_wrong(tmp_path):
    content = json.loads((STORED / "format-1" / "sweep.json").read_text())
    counts = content["points"][0]["counts"][0]
    counts.update(frames=counts["frames"] - 7, nan_frames=7)
    (tmp_path / "sweep.json").write_text(json.dumps(content))
    before, row = (load_sweep(x).rows()[0] for x in (STORED / "format-1", tmp_path))
    assert (row["bits"], row["nan_frames"]) == (before["bits"], 7)
    assert row["bit_errors"] == before["bit_errors"] + 7 * before["bits"] / before["frames"]


@pytest.mark.parametrize("file", sorted(STORED.glob("format-*-unfinished*/*/*/sweep.json")))
def test_an_unfinished_sweep_opens_with_its_own_sampling(file):
    result, stored = load_sweep(file), json.loads(file.read_text())
    assert not result.complete
    assert result.rows()[0]["bit_errors"] == stored["points"][0]["counts"][0]["bit_errors"] > 0
    assert result.settings["frames_per_drop"] == stored["settings"].get("frames_per_drop", 1)
