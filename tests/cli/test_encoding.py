"""Output and files where the encoding is not UTF-8, as on Windows."""

import ast
import io
import sys
from pathlib import Path

import pytest

from sionna_odemmse import cli, load_sweep
from sionna_odemmse.sweeps.setup.settings import Settings

from ..test_layout import nodes

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def redirect(monkeypatch):
    def to(name):
        stream = io.TextIOWrapper(io.BytesIO(), name, write_through=True)
        errors = io.TextIOWrapper(stream.buffer, name, "backslashreplace", write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", errors)  # as Python opens it
        return lambda: stream.buffer.getvalue().decode(name)

    return to


@pytest.mark.parametrize(
    ("name", "label"),
    [("cp1252", "\\u03b7\\u4e2dé"), ("gbk", "η中é"), ("ascii", "\\u03b7\\u4e2d\\xe9")],
)
@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_sweep_prints_its_table(name, label, redirect, tmp_path):
    shown = redirect(name)
    words = "sweep --detectors η中é=ode --streams 1 --antennas 1 --ebno 0 9 --max-frames 500"
    assert cli.main([*words.split(), "--target-rate", "0.1", "--out", str(tmp_path / "σ")]) == 0
    assert all(x in shown() for x in (label, " +/- ", "100%", "Wrote"))
    assert "η中é" in (tmp_path / "σ" / "sweep.csv").read_text("utf-8")


def test_an_experiment_prints_its_findings(redirect, tmp_path):
    shown = redirect("cp1252")
    assert cli.main(["reproduce", "eta", "--out", str(tmp_path)]) == 0
    assert "eta = 1: MSE" in shown()


def test_an_error_is_readable(redirect):
    shown = redirect("cp1252")
    assert cli.main(["sweep", "--csi-error", "20"]) == 2
    assert "Write -20 dB" in shown()


def test_tables_and_help_are_in_ascii():
    assert load_sweep(STORED / "format-2").table(0.05).isascii()
    link = Settings(modulation="qpsk,qpsk,16qam", channel="los", angles=[0, 20, 40])
    assert "2 x QPSK + 16QAM, line of sight (0, 20, 40 degrees)" in link.describe()
    docs = {id(node.value) for _, node in nodes() if isinstance(node, ast.Expr)}
    found = nodes("cli", "sweeps")
    texts = [x.value for _, x in found if isinstance(x, ast.Constant) and id(x) not in docs]
    assert not [x for x in texts if isinstance(x, str) and not x.isascii()]


def test_no_text_file_is_left_to_the_locale():
    calls = [
        ast.unparse(node)
        for _, node in nodes()
        if isinstance(node, ast.Call)
        and ast.unparse(node.func).split(".")[-1] in ("open", "read_text", "write_text")
        and not ast.unparse(node.func).startswith(("archive.", "gzip."))
    ]
    assert calls
    assert not [x for x in calls if "b'" not in x and "utf-8" not in x]
