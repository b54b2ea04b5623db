"""The release of TR 38.901 that a 3GPP channel follows."""

import json
import shutil
from pathlib import Path

import pytest
import sionna
from sionna.phy.channel import tr38901

from sionna_odemmse import MIMOLink, cli, load_sweep, sweep
from sionna_odemmse.sweeps.setup.study import Study
from sionna_odemmse.sweeps.storage import folders

from ..line import TORCH
from ..table import make

STORED = Path(__file__).parents[1] / "stored"
OWN, OTHER = ("19.2", "16.1") if TORCH else ("16.1", "19.2")
SMALL = {"num_streams": 2, "num_rx_ant": 4, "ebno_db": [0], "max_frames": 8, "progress": False}
torch_only = pytest.mark.skipif(not TORCH, reason="Sionna 1 has one release")


def test_a_sweep_records_and_shows_the_release(tmp_path):
    sweep(["ode"], **SMALL, channel="cdl-a", out=tmp_path)
    result = load_sweep(tmp_path)
    assert result.settings["spec_version"] == OWN
    assert f"CDL-A (TR 38.901 V{OWN})" in result.table().splitlines()[0]
    assert f"V{OWN}" in result.plot().get_suptitle()
    with pytest.raises(ValueError, match=f"`spec_version` was {OWN}, not {OTHER}"):
        sweep(["ode"], **SMALL, channel="cdl-a", spec_version=OTHER, out=tmp_path)


@torch_only
@pytest.mark.parametrize(("channel", "kind"), [("umi", "UMi"), ("uma", "UMa"), ("cdl-b", "CDL")])
def test_the_release_reaches_sionnas_model(channel, kind, monkeypatch):
    def build(*args, **named):
        given.append(named["spec_version"])
        return own(*args, **named)

    given, own = [], getattr(tr38901, kind)
    monkeypatch.setattr(tr38901, kind, build)
    for release in (None, "16.1", 19.2):
        MIMOLink(make("ode"), 2, 4, 4, channel=channel, spec_version=release)
    assert given == ["19.2", "16.1", "19.2"]


@pytest.mark.slow
@pytest.mark.parametrize("release", ["16.1", pytest.param("19.2", marks=torch_only)])
def test_the_release_and_not_the_line_decides_the_error_rate(release):
    """The stored sweep is of V16.1 under Sionna 1."""
    stored = load_sweep(STORED / "format-4")
    options = {"spec_version": release, "seed": 1, "progress": False}
    then, now = stored.rows()[0], sweep(**stored.settings | options).rows()[0]
    overlap = now["ber_low"] < then["ber_high"] and then["ber_low"] < now["ber_high"]
    assert overlap == (release == "16.1")


@pytest.mark.parametrize("version", ["1.2.2", "2.0.1"])
def test_a_release_that_sionna_lacks_is_refused(version, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(sionna, "__version__", version)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=f"Sionna {version} has only V16.1"):
        MIMOLink(make("ode"), 2, 4, 4, channel="uma", spec_version="19.2")
    assert cli.main(["sweep", "--channel", "cdl-a", "--spec-version", "19.2"]) == 2
    assert "--spec-version is 19.2, but" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("version", "release"),
    [("1.2.2", "16.1"), ("2.0.1", "16.1"), ("2.1.0", "19.2"), ("2.2.0", "19.2")],
)
@pytest.mark.parametrize("folder", ["format-2-unfinished-umi", "format-3-unfinished"])
def test_an_earlier_format_has_the_release_of_its_sionna(folder, version, release, tmp_path):
    content = json.loads(next((STORED / folder).rglob("sweep.json")).read_bytes())
    content["versions"]["sionna"] = version
    (tmp_path / "sweep.json").write_bytes(json.dumps(content).encode())
    assert load_sweep(tmp_path).settings["spec_version"] == release
    assert f"V{release}" in load_sweep(tmp_path).table()


def test_a_default_folder_is_found_for_its_own_release_alone(tmp_path):
    (file,) = (STORED / "format-3-unfinished-torch").rglob("sweep.json")
    earlier = shutil.copytree(file.parent, tmp_path / file.parent.name)
    shutil.copytree(earlier, tmp_path / "2x4-16qam-00000000")  # which a search would meet first

    def folder(release):
        study = Study.of(**load_sweep(file).settings | {"spec_version": release})
        return folders.default_folder(study, tmp_path)

    assert folder("19.2") == earlier
    assert not folder("16.1").exists()
