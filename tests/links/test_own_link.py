"""A user's own Sionna link in a sweep."""

import functools
import itertools
import random

import numpy as np
import pytest
from scipy import stats
from sionna.phy import Block, channel, config, mapping, mimo, ofdm

from sionna_odemmse import MIMOLink, load_sweep, sweep
from sionna_odemmse.backend import ops
from sionna_odemmse.sweeps.running import batches

from ..line import traced
from .test_link import rayleigh_ber

pytestmark = pytest.mark.usefixtures("without_plots")

SMALL = {"num_streams": 2, "modulation": "qpsk", "progress": False, "batch_size": 20}
ONCE = SMALL | {"ebno_db": [0], "max_frames": 60}


class OFDMLink(Block):
    """Two users, whose flat channels last for the 24 resource elements of an item."""

    def __init__(self, detector, antennas=2):
        super().__init__()
        grid = ofdm.ResourceGrid(2, 12, 30e3, num_tx=2, pilot_pattern="empty")
        streams = mimo.StreamManagement(np.ones((1, 2), int), 1)
        self.source, self.mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
        self.place = ofdm.ResourceGridMapper(grid)
        fading = channel.RayleighBlockFading(1, antennas, 2, 1)
        self.channel = channel.OFDMChannel(fading, grid, return_channel=True)
        self.detect = ofdm.OFDMDetector(detector, "bit", grid, streams)

    def call(self, batch_size, ebno_db):
        no, b = 0.5 * 10 ** (-ebno_db / 10), self.source([batch_size, 2, 1, 48])
        y, h = self.channel(self.place(self.mapper(b)), no)
        return b, ops.cast(self.detect(y, h, 0 * no, no) > 0, b.dtype)


def flips(detector, draw=lambda *shape: config.np_rng.random(shape)):
    """A link in NumPy, which flips bits with a probability of 0.5 / (1 + Eb/N0)."""

    def model(batch_size, ebno_db):
        b = config.np_rng.integers(0, 2, (int(batch_size), 3, 10))
        return b, b ^ (draw(*b.shape) < 0.5 / (1 + 10 ** (float(ebno_db) / 10)))

    return model


def test_the_counts_are_those_of_the_models_and_all_get_the_same_samples():
    def recorded(detector):
        def model(batch_size, ebno_db):
            found = link(batch_size, ebno_db)
            seen.append([np.asarray(x) for x in found])
            return found

        link = OFDMLink(detector)
        return model

    seen = []
    result = sweep(["lmmse", "ode", "ml"], link=recorded, **ONCE)
    wrong = np.array([b != b_hat for b, b_hat in seen[-9:]]).reshape(3, 3, 20, 2, 48)
    for row, own in zip(result.rows(), wrong.swapaxes(0, 1), strict=True):
        assert (row["bit_errors"], row["bits"]) == (own.sum(), own.size)
        assert (row["block_errors"], row["blocks"]) == (own.any(-1).sum(), 120)
        assert (row["frames"], row["ser"], row["multiplications"]) == (60, None, None)
    lmmse, ode, ml = (x["bit_errors"] for x in result.rows())
    assert ml < lmmse == ode
    assert "SER" not in result.table()
    with pytest.raises(ValueError, match="`rate` must be one of 'ber', 'bler'"):
        result.summary(rate="ser")


def test_the_intervals_count_items():
    def link(detector):
        inner = MIMOLink(detector, 1, 1, 2, coherence=50)
        return lambda batch_size, ebno_db: [
            np.reshape(x, (40, 100)) for x in inner(50 * batch_size, ebno_db)
        ]

    options = SMALL | {"ebno_db": 1e-6 * np.arange(60), "batch_size": 40, "max_frames": 40}
    rows, truth = sweep(["ode"], link=link, **options).rows(), rayleigh_ber(0, 1)
    assert sum(not x["ber_low"] < truth < x["ber_high"] for x in rows) <= stats.binom.ppf(
        0.999, 60, 0.05
    )
    assert sum(abs(x["ber"] - truth) > 1.96 * (truth / 4000) ** 0.5 for x in rows) > 15


@pytest.mark.slow
def test_a_compiled_model_has_the_same_counts():
    compiled = sweep(["ode"], link=lambda x: traced(OFDMLink(x)), **ONCE)
    assert compiled.rows() == sweep(["ode"], link=OFDMLink, **ONCE).rows()


def test_it_finds_its_range_and_leaves_the_users_generators_alone():
    config.seed = 4
    result = sweep(["ode"], link=flips, **SMALL | {"batch_size": 500})
    line = result.summary()[0]
    assert line["ebno_db"] == pytest.approx(
        10 * np.log10(499), abs=2.3 * (line["ebno_db_high"] - line["ebno_db"])
    )
    assert config.np_rng.random() == np.random.default_rng(4).random()
    assert config.py_rng.random() == random.Random(4).random()


def test_it_resumes_and_notices_another_link(tmp_path, monkeypatch):
    def run(*args):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return own(*args)

    def weaker(detector):
        link = OFDMLink(detector)
        return lambda batch_size, ebno_db: link(batch_size, ebno_db - 0.1)

    expected = sweep(["ode", "list"], link=OFDMLink, **ONCE).rows()
    calls, own = itertools.count(), batches.Simulator.run
    monkeypatch.setattr(batches.Simulator, "run", run)
    with pytest.raises(KeyboardInterrupt):
        sweep(["ode"], link=OFDMLink, **ONCE, out=tmp_path)
    assert load_sweep(tmp_path).rows()[0]["bits"] == 20 * 96
    assert sweep(["ode", "list"], link=OFDMLink, **ONCE, out=tmp_path).rows() == expected
    for link, message in [
        (weaker, "the link or the detector 'ode' has changed"),
        (flips, "the link has changed"),
        (functools.partial(OFDMLink, antennas=3), "was <function>, not <function antennas=3>"),
        ("flat", "`link` was <function>, not flat"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(["ode", "list"], link=link, **ONCE, out=tmp_path)


def test_other_software_may_turn_a_few_decisions(tmp_path, monkeypatch):
    def rounded(detector):
        return flips(detector, lambda *shape: config.np_rng.random(shape) * 1.003)

    large = ONCE | {"batch_size": 5000, "max_frames": 5000, "out": tmp_path}
    before, versions = sweep(["ode"], link=flips, **large), batches.versions()
    with pytest.raises(ValueError, match="the link or the detector 'ode' has changed"):
        sweep(["ode"], link=rounded, **large)
    monkeypatch.setattr(batches, "versions", lambda: versions | {"numpy": "99"})
    assert sweep(["ode"], link=rounded, **large).rows() == before.rows()


def test_over_an_argument_of_the_function():
    rows = sweep(["ode"], link=OFDMLink, over={"antennas": [2, 4]}, **ONCE).rows()
    (expected,) = sweep(["ode"], link=lambda x: OFDMLink(x, 4), **ONCE).rows()
    assert rows[1] == expected | {"antennas": 4}
    with pytest.raises(ValueError, match="Use `antennas`"):
        sweep(["ode"], link=OFDMLink, over={"num_rx_ant": [2]}, **ONCE)


def test_a_model_may_draw_something_in_its_first_call_alone(tmp_path):
    def lazy(detector):  # as Sionna 2.2 does with the indoor distances of a topology
        order = functools.cache(lambda: config.np_rng.permutation(10))
        return flips(detector, lambda *shape: config.np_rng.random(shape)[..., order()])

    sweep(["ode"], link=lazy, **ONCE | {"max_frames": 20}, out=tmp_path)
    resumed = sweep(["ode"], link=lazy, **ONCE, out=tmp_path)
    assert resumed.rows() == sweep(["ode"], link=lazy, **ONCE).rows()


def with_a_fixed_draw(detector):
    table = np.random.default_rng().random((20, 3, 10))
    return flips(detector, lambda *_: table)


def with_a_memory(detector):
    own = np.random.default_rng(0)
    return flips(detector, lambda *shape: own.random(shape))


def with_a_seed(detector):
    def model(batch_size, ebno_db):
        config.seed = 1
        return flips(detector)(batch_size, ebno_db)

    return model


def by_detector(detector):
    def model(batch_size, ebno_db):
        config.np_rng.random(len(type(detector).__name__))
        return flips(detector)(batch_size, ebno_db)

    return model


def returning(change):
    return lambda x: lambda **given: change(*flips(x)(**given))


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (lambda x: flips(x, np.random.rand), "cannot be repeated"),
        (with_a_fixed_draw, "cannot be repeated"),
        (with_a_memory, "keeps something from one batch"),
        (with_a_seed, "draws the same in every batch"),
        (by_detector, "did not send all detectors the same bits"),
        (returning(lambda b, x: (b, 2.0 * x - 1)), "must return bits, 0 or 1"),
        (returning(lambda b, x: (b.ravel(), x.ravel())), r"batch of 20, but returned \[\(600,\)"),
        (returning(lambda b, x: x), "but returned ndarray"),
        (lambda x: None, "must return a model"),
        ("pucsh", "Did you mean 'pusch'"),
    ],
)
def test_an_unfit_link_is_refused_even_where_it_makes_no_errors(link, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(["ode", "list"], link=link, **ONCE | {"ebno_db": [90]}, out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modulation": None}, "fails with the detector 'ode' .* a `modulation` of 16qam"),
        ({"channel": "rayleigh"}, "`channel` does not apply to a `link` of your own"),
        ({"coderate": 0.5}, "`coderate` does not apply"),
        ({"detectors": ["mfb"]}, "mfb needs the symbols"),
    ],
)
def test_what_does_not_fit_the_link_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**ONCE | {"detectors": ["ode"], "link": OFDMLink} | options)


def test_a_model_in_place_of_the_function_is_refused():
    with pytest.raises(TypeError, match="is a model itself"):
        sweep(["ode"], link=OFDMLink(lambda y, h, s: y), **ONCE)


def test_an_item_with_nan_counts_as_wrong():
    first = np.arange(20)[:, None, None] == 0
    with pytest.warns(RuntimeWarning, match="gave NaN in 3 frames"):
        result = sweep(
            ["ode"], link=returning(lambda b, x: (b, np.where(first, np.nan, b))), **ONCE
        )
    assert result.rows()[0]["bit_errors"] == 3 * 30
