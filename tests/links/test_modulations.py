"""Links and sweeps with a modulation for each stream, against the error rates of QAM in noise."""

import numpy as np
import pytest
from scipy import special
from sionna.phy import config
from sionna.phy.mimo import LinearDetector

from sionna_odemmse import MIMOLink, cli, load_sweep, sweep

from ..table import assert_mean, make

ORDERS, EBNO_DB = [6, 2, 4], 6.0
IDENTITY = np.eye(3, dtype=np.complex64)[None]
ORTHOGONAL = {"channel": IDENTITY, "normalize": False}


def expected_ser():
    """Each stream's SER in white noise, where Eb/N0 counts the mean number of bits."""
    orders = np.array(ORDERS)
    snr = orders.mean() * 10 ** (EBNO_DB / 10)
    return (
        1 - (1 - (1 - 2 ** (-orders / 2)) * special.erfc(np.sqrt(1.5 * snr / (2**orders - 1)))) ** 2
    )


@pytest.mark.parametrize(
    ("output", "hard_out"),
    [("bit", False), ("bit", True), ("symbol", False), ("symbol", True), ("equalized", False)],
)
def test_each_stream_has_its_own_error_rate_and_no_padding(output, hard_out):
    layer = make("ode", output, ORDERS, hard_out=hard_out, demapping_method="maxlog")
    found = []
    for errors in ("symbol", "bit"):
        config.seed = 1
        link = MIMOLink(layer, 3, 3, ORDERS, errors=errors, **ORTHOGONAL)
        found.append([np.asarray(x)[:, 0] for x in link(4000, EBNO_DB)])
    (sent, decided), bits = found
    assert sent.max(0).tolist() == [63, 3, 15]
    assert_mean((sent != decided)[:, ::2], expected_ser()[::2])
    assert np.mean(sent[:, 1] != decided[:, 1]) < 2 * expected_ser()[1] + 1e-3
    for symbols, own in zip((sent, decided), bits, strict=True):
        parts = np.split(own, np.cumsum(ORDERS)[:-1], 1)
        spelt = [x @ 2 ** np.arange(k)[::-1] for x, k in zip(parts, ORDERS, strict=True)]
        np.testing.assert_array_equal(np.stack(spelt, 1), symbols)


def test_a_sweep_counts_the_bits_that_are_sent(tmp_path, without_plots):
    options = {"ebno_db": [EBNO_DB], "max_frames": 4000, "target_errors": 10**6, "progress": False}
    result = sweep(
        ["lmmse", "zf", "mf", "list"],
        modulation="64qam, QPSK,16-QAM",
        **ORTHOGONAL,
        **options,
        out=tmp_path,
    )
    assert load_sweep(tmp_path).settings["modulation"] == "64qam,qpsk,16qam"
    assert "64QAM + QPSK + 16QAM" in result.table()
    for row in result.rows():
        assert row["bits"] == 12 * 4000
        assert row["ser"] == pytest.approx(expected_ser().mean(), abs=4.5 * 0.5 / 12000**0.5)


def test_equal_entries_give_what_the_single_value_gives():
    found = []
    for bits in ([2, 2], 2):
        config.seed = 1
        found.append(MIMOLink(make("ode", "bit", [2, 2]), 2, 2, bits)(50, 0.0))
    np.testing.assert_array_equal(*found)
    options = {"ebno_db": [0], "max_frames": 20, "num_streams": 2, "progress": False}
    listed, single = (sweep(["ode"], modulation=x, **options) for x in ("qpsk,qpsk", "qpsk"))
    assert (listed.settings, listed.rows()) == (single.settings, single.rows())


@pytest.mark.parametrize(
    ("detector", "options", "message"),
    [
        (
            lambda: make("ode", "bit", ORDERS),
            {"coderate": 0.5},
            "On the PUSCH, each user can have an `mcs`",
        ),
        (
            lambda: make("ode", "bit", 6),
            {},
            r"is for 6 bits per symbol, but the link sends \[6, 2, 4\]",
        ),
        (lambda: LinearDetector("lmmse", "bit", "app", "qam", 6), {}, "is for 6 bits"),
        (lambda: make("ode", "bit", [2, 6, 4]), {}, r"is for \[2, 6, 4\] bits"),
        (lambda: make("ode", "bit", ORDERS), {"num_bits_per_symbol": 6}, "the link sends 6"),
        (lambda: make("ode", "bit", ORDERS), {"num_streams": 4}, "has 3 entries, but there are 4"),
    ],
)
def test_a_link_that_does_not_fit(detector, options, message):
    sizes = {"num_streams": 3, "num_rx_ant": 4, "num_bits_per_symbol": ORDERS}
    with pytest.raises(ValueError, match=message):
        MIMOLink(detector(), **sizes | options)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--modulation 64qam,qpsk --coderate 1/2", "each user can have an --mcs"),
        ("--modulation 64qam,qpsk --streams 3", "has 2 names, but --streams is 3"),
        ("--modulation 64qam,bpsk", "only from qpsk to 1024qam"),
        ("--modulation 64qam,", "--modulation must be one of"),
        ("--modulation 64qam,qpsk --detectors kbest", "takes one --modulation for all streams"),
    ],
)
def test_a_sweep_that_does_not_fit(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["sweep", *words.split()]) == 2
    assert message in capsys.readouterr().err
