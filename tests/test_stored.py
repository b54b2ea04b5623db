"""Files that releases have written. Add a folder for each new format, and never change one."""

import csv
import json
from pathlib import Path

import keras
import numpy as np
import pytest

from sionna_odemmse import load_sweep

from .table import assert_close

each_format = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda x: x.name
)


@each_format
def test_a_stored_model_gives_its_stored_output(folder):
    arrays = np.load(folder / "model.npz")
    outputs = keras.saving.load_model(folder / "model.keras")(
        [arrays[key] for key in ("y", "h", "no")]
    )
    assert len(outputs) == len(arrays) - 3
    for index, found in enumerate(outputs):
        assert_close(*(np.reshape(x, (len(x), -1)) for x in (found, arrays[f"arr_{index}"])), 5e-3)


@each_format
def test_a_stored_sweep_opens_whole(folder):
    result, stored = load_sweep(folder), json.loads((folder / "sweep.json").read_text())
    assert stored["settings"].items() <= result.settings.items()
    assert result.versions == stored["versions"]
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
