"""Sweeps in which many vectors share a drop of a 3GPP model."""

import numpy as np
import pytest

from benchmarks import drops
from sionna_odemmse import sweep
from sionna_odemmse.sweeps.setup.settings import Settings

from ..table import make

LINK = {"channel": "cdl-a", "num_streams": 2, "num_rx_ant": 2, "ebno_db": [10], "progress": False}


def test_the_default_shares_drops_where_enough_are_left():
    def per_drop(**options):
        return Settings(**{"channel": "umi"} | options).frames_per_drop

    assert [per_drop(), per_drop(max_frames=2000), per_drop(max_frames=50)] == [64, 20, 1]
    assert per_drop(coderate=0.5) == per_drop(channel="rayleigh") == 1


@pytest.mark.parametrize(("most", "target"), [(100, 500), (1000, 10)])
def test_the_intervals_cover_the_errors_of_real_drops(most, target, umi_errors):
    assert umi_errors.sum(1).var() > 2 * 64 * umi_errors.var()  # they do cluster
    covered = drops.coverage(umi_errors, 8, most, target, 1000)
    assert min(covered) > 0.95 - 4.5 * (0.95 * 0.05 / 1000) ** 0.5


@pytest.fixture(scope="module")
def umi_errors():
    return drops.bit_errors("umi", 2, 4, 14.0, 1000)


def test_a_few_bad_drops_neither_end_a_point_nor_narrow_its_interval():
    def ruins_every_tenth_drop(y, h, s):
        llr = np.array(make("ode", "bit")(y, h, s))
        llr[np.arange(len(llr)) % 200 < 20] *= -1
        return llr

    options = {"ebno_db": [80], "frames_per_drop": 20, "batch_size": 400, "target_errors": 6}
    (row,) = sweep({"mine": ruins_every_tenth_drop}, **LINK | options).rows()
    assert (row["frames"], row["block_errors"], row["status"]) == (1200, 120, "target reached")
    # Clopper and Pearson's interval for 6 of 60.
    assert (row["bler_low"], row["bler_high"]) == pytest.approx((0.0376, 0.2051), abs=1e-4)


def test_an_extension_from_within_a_drop_gives_the_counts_of_one_run(tmp_path):
    options = {**LINK, "detectors": ["zf", "ode"], "batch_size": 50}
    sweep(**options, frames_per_drop=16, max_frames=70, out=tmp_path)
    extended = sweep(**options, max_frames=130, out=tmp_path)
    assert extended.rows() == sweep(**options, frames_per_drop=16, max_frames=130).rows()
    assert extended.rows()[0]["frames"] == 130
    with pytest.raises(ValueError, match="`frames_per_drop` was 16, not 1"):
        sweep(**options, frames_per_drop=1, out=tmp_path)
