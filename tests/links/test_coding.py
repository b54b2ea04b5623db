"""The sizes of the code, against Sionna's own encoder and decoder."""

import json
from pathlib import Path

import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from sionna_odemmse import MIMOLink, load_sweep, sweep
from sionna_odemmse.links import coding, puncturing

from ..line import tensor
from ..table import make


class AcceptedError(Exception):
    pass


def sionna_has(information, length):
    try:
        LDPC5GEncoder(information, length)
    except (ValueError, AcceptedError) as error:
        return isinstance(error, AcceptedError)


@pytest.mark.parametrize("rate", [0.2, 0.25, 0.251, 0.3, 1 / 3, 0.334, 0.5, 0.67, 0.68, 0.92])
def test_a_size_is_refused_exactly_where_sionna_would_fail(rate, monkeypatch):
    def accept(*_):
        raise AcceptedError

    monkeypatch.setattr(LDPC5GEncoder, "_sel_lifting", accept)  # which follows all its checks
    for edge in (12, 292, 3824, 3840, 8448):
        for length in range(int(edge / rate) - 6, int(edge / rate) + 7, 2):
            information = max(round(rate * length), -(-length // 5))
            if sionna_has(information, length):
                assert coding.size(rate, length, 1) == (information, length)
                continue
            with pytest.raises(ValueError, match=r"nearest length that works is \d+") as refusal:
                coding.size(rate, length, 1)
            assert sionna_has(*coding.size(rate, int(str(refusal.value).split()[-1][:-1]), 1))


def test_a_sweep_refuses_before_it_runs():
    with pytest.raises(
        ValueError, match=r"`coderate` of 0.3, a `code_length` of 12780 .* is 12748"
    ):
        sweep(["ode"], coderate=0.3, code_length=12780)


def test_a_code_that_sends_all_its_parity_bits():
    link = MIMOLink(make("ode", "bit", 2), 1, 2, 2, coderate=0.2, code_length=3600, passes=2)
    np.testing.assert_array_equal(*link(1, 5.0))


def sionna_misses(information, length):
    """The bits that its decoder gets wrong without noise. Each has 40 chances of one half."""
    encoder = LDPC5GEncoder(information, length)
    bits = np.random.default_rng(0).integers(0, 2, (40, information)).astype(np.float32)
    decided = LDPC5GDecoder(encoder)(40 * encoder(tensor(bits)) - 20)
    return np.any(np.asarray(decided) != bits, 0).sum()


_SLOW = [
    (12, 13),
    (23, 25),
    (74, 80),
    (121, 131),
    (292, 318),
    (293, 318),
    (700, 2000),
    (8448, 9184),
]


@pytest.mark.parametrize(
    "code", [(37, 40), (40, 44), *(pytest.param(x, marks=pytest.mark.slow) for x in _SLOW)], ids=str
)
@pytest.mark.filterwarnings("ignore:Effective coderate")
def test_the_lost_bits_are_those_that_sionna_misses(code):
    assert puncturing.lost_bits(*code) == sionna_misses(*code)


@pytest.mark.parametrize("length", [40, 4])
@pytest.mark.filterwarnings("ignore:Effective coderate")
def test_a_code_that_cannot_be_decoded_is_refused_for_one_that_can(length):
    options = {"coderate": 0.92, "code_length": length}
    with pytest.raises(ValueError, match="nearest length that works"):
        sweep(["ode"], modulation="qpsk", **options)
    with pytest.raises(ValueError, match="nearest length that works") as refusal:
        MIMOLink(make("ode", "bit", 2), 1, 4, 2, **options)
    options["code_length"] = int(str(refusal.value).split()[-1][:-1])
    np.testing.assert_array_equal(*MIMOLink(make("ode", "bit", 2), 1, 4, 2, **options)(20, 30.0))


def test_a_stored_sweep_of_such_a_code_opens_and_says_so():
    folder = Path(__file__).parents[1] / "stored" / "format-3-unfinished-punctured"
    (file,) = folder.rglob("sweep.json")
    result, (stored,) = load_sweep(file), json.loads(file.read_bytes())["points"][0]["counts"]
    assert result.rows()[0]["block_errors"] == stored["block_errors"] > 0
    assert "fails at any Eb/N0" in result.notes[0]
    assert "fails at any Eb/N0" in result.table()
