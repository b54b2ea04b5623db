"""The 5G uplink, against a plain script around Sionna's own receiver."""

import csv

import numpy as np
import pytest
from scipy import special
from sionna.phy import channel, config, mimo, nr, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.utils import ebnodb2no, sim_ber

from sionna_odemmse import PUSCHLink, cli, load_sweep, sweep
from sionna_odemmse.links import uplink
from sionna_odemmse.links.slot import Slot

from ..line import TORCH, tensor, tensorflow_only, traced
from ..table import assert_mean, make

pytestmark = pytest.mark.usefixtures("without_plots")

SMALL = {"link": "pusch", "num_streams": 2, "num_rx_ant": 2, "num_prbs": 1, "progress": False}


def transmitter_of(users, mcs, prbs):
    configs = []
    for user in range(users):
        own = nr.PUSCHConfig(n_size_bwp=prbs, n_rnti=user + 1)
        own.carrier.subcarrier_spacing, own.tb.mcs_index = 30, mcs
        own.dmrs.length, own.dmrs.additional_position = 1 + (users > 4), 1
        own.dmrs.dmrs_port_set = [user]
        configs.append(own)
    return nr.PUSCHTransmitter(configs), configs[0]


def plain_script(users, antennas, name, speed, csi, slots, ebno_db):
    """The bits, the decisions, and what the detector got. It draws as the link does."""

    def line(size, pattern):
        return tr38901.AntennaArray(1, size, "single", "V", pattern, 3.5e9)

    def detector(y, h, s):
        given.extend(np.asarray(x) for x in (y, h, s))
        return linear(y, h, s)

    given, linear = [], mimo.LinearDetector("lmmse", "bit", "app", "qam", 4)
    transmitter, settings = transmitter_of(users, 14, 2)
    grid, streams = transmitter.resource_grid, mimo.StreamManagement(np.ones((1, users), int), 1)
    receiver = nr.PUSCHReceiver(
        transmitter,
        channel_estimator="perfect" if csi == "perfect" else None,
        mimo_detector=ofdm.OFDMDetector(detector, "bit", grid, streams),
    )
    kind = tr38901.UMi if name == "umi" else tr38901.UMa
    ends = line(1, "omni"), line(antennas, "38.901"), "uplink"
    model = kind(3.5e9, "low", *ends, enable_pathloss=False, enable_shadow_fading=False)
    config.seed = 1
    x, bits = transmitter(slots)
    moving = {"min_ut_velocity": speed, "max_ut_velocity": speed}
    model.set_topology(*channel.gen_single_sector_topology(slots, users, name, **moving))
    no = ebnodb2no(ebno_db, 4, float(settings.tb.target_coderate), grid)
    y, h = channel.OFDMChannel(model, grid, normalize_channel=True, return_channel=True)(x, no)
    return bits, receiver(y, no, h if csi == "perfect" else None), given


@pytest.mark.enough(case=[(3, 4, "umi", 20.0, "ls")])
@pytest.mark.parametrize(
    "case", [(3, 4, "umi", 20.0, "ls"), (2, 2, "uma", 0.0, "perfect"), (6, 8, "umi", 0.0, "ls")]
)
def test_it_equals_a_plain_script_around_sionnas_receiver(case):
    def detector(y, h, s):
        given.extend(np.asarray(x) for x in (y, h, s))
        return make("ode", "bit", 4)(y, h, s)

    (users, antennas, name, speed, csi), given = case, []
    bits, decided, expected = plain_script(*case, 30, 8.0)
    link = PUSCHLink(detector, users, antennas, num_prbs=2, channel=name, speed=speed, csi=csi)
    config.seed = 1
    sent, found = link(30, 8.0)
    np.testing.assert_array_equal(sent, bits)
    pilots = [2, 11] if users <= 4 else [2, 3, 10, 11]
    for ours, theirs in zip(given, expected, strict=True):
        theirs = np.broadcast_to(theirs, (30, 1, 14, 24, *ours.shape[1:]))
        np.testing.assert_allclose(
            ours, np.delete(theirs, pilots, 2).reshape(ours.shape), atol=2e-3
        )
    wrong, their_wrong = (np.any(np.asarray(x != bits), -1) for x in (found, decided))
    assert 0.05 < wrong.mean() < 0.95
    assert np.sum(wrong != their_wrong) <= 1  # where rounding decides a block on the edge


def seen(slots, users=2, antennas=2, **options):
    """The channels [slots, 12 symbols, 12 subcarriers, m, n], and the noise variance at 0 dB."""

    def detector(y, h, s):
        given.extend(np.asarray(x) for x in (h, s))
        return h[:, 0], tensor(np.ones([len(y), users], np.float32))

    given = []
    PUSCHLink(detector, users, antennas, num_prbs=1, csi="perfect", **options)(slots, 0.0)
    return given[0].reshape(slots, 12, 12, antennas, users), given[1][0, 0, 0].real


def test_rayleigh_fading_follows_clarke_and_its_correlation():
    h = seen(2000, speed=60.0, rx_corr=0.5)[0]
    np.testing.assert_array_equal(h[:, :, 0], h[:, :, 11])
    first, last = h[:, 0, 0], h[:, 11, 0]
    assert_mean(np.abs(last[:, 0, 0]) ** 2, 1)
    assert_mean((first[:, 0, 0] * first[:, 1, 0].conj()).real, 0.5)
    doppler, seconds = 60 * 3.5e9 / 3e8, 13 * (12 + 2) / 360e3  # The prefix has whole samples.
    assert_mean((first * last.conj()).real[:, 0, 1], special.j0(2 * np.pi * doppler * seconds))
    still = seen(3)[0]
    np.testing.assert_allclose(still[:, 0], still[:, 11], atol=1e-5)


def test_cdl_gives_each_user_a_channel_of_their_own():
    h = seen(300, channel="cdl-a", speed=30.0)[0]
    assert_mean(np.mean(np.abs(h) ** 2, (1, 2, 3))[:, 1], 1)
    assert_mean((h[:, 0, 0, 0, 0] * h[:, 0, 0, 0, 1].conj()).real, 0)
    steps = (np.abs(h[:, k, 0] - h[:, 0, 0]).mean() for k in (1, 11))
    assert 0 < 5 * next(steps) < next(steps)


def test_ebno_is_that_of_the_mean_user_with_pilots_and_prefix():
    efficiency = (2 * 379 + 6 * 567) / 1024 / 2  # of MCS 5 and 20, in TS 38.214
    assert seen(1, mcs=[5, 20])[1] == pytest.approx(14 / 12 * (1 + 2 / 12) / efficiency)


def test_the_modulations_are_sionnas():
    bits = [
        int(uplink._config(Slot((x,), 1, 0, "ls"), 0, x).tb.num_bits_per_symbol) for x in range(29)
    ]
    assert tuple(bits) == Slot(tuple(range(29)), 1, 0, "ls").bits


@pytest.mark.stood_in_by("test_a_sweep_counts_blocks_and_throughput_for_each_user")
@pytest.mark.parametrize("users", [1, 3, 8, 12])
def test_every_user_is_decoded_with_an_mcs_of_their_own(users):
    mcs, bits = [20, 5, 20, 14] * 3, [6, 2, 6, 4] * 3
    link = PUSCHLink(make("ode", "bit", bits[:users]), users, 32, mcs=mcs[:users], num_prbs=2)
    sent, decided = traced(link)(3 if TORCH else tensor(3), 20.0)
    np.testing.assert_array_equal(sent, decided)
    assert 0.4 < np.mean(sent) < 0.6


@pytest.mark.stood_in_by("test_it_equals_a_plain_script_around_sionnas_receiver")
def test_under_sim_ber_it_meets_the_sweep():
    link = PUSCHLink(make("ode", "bit", 4, precision="double"), 2, 2, num_prbs=1)
    bler = float(sim_ber(link, [8.0], 200, 2, verbose=False)[1][0])
    (row,) = sweep(["ode"], **SMALL, ebno_db=[8], max_frames=400).rows()
    assert bler == pytest.approx(row["bler"], abs=4.5 * (2 * 0.25 / 400) ** 0.5)
    assert 0.2 < bler < 0.8


@pytest.mark.slow
@tensorflow_only
def test_in_a_graph():
    link = PUSCHLink(make("ode", "bit", [4, 2]), 2, 8, mcs=[14, 5], num_prbs=1)
    np.testing.assert_array_equal(*traced(link)(tensor(3), 20.0))


def test_a_sweep_counts_blocks_and_throughput_for_each_user(monkeypatch, tmp_path):
    def receive(self, detector, frames, run):
        decided = own(self, detector, frames, run)
        wrong.append(np.asarray(decided.bits != frames.bits))
        return decided

    wrong, own = [], uplink.Uplink.receive
    monkeypatch.setattr(uplink.Uplink, "receive", receive)
    sweep(["lmmse", "ode"], **SMALL, mcs=[20, 5], ebno_db=[8, 60], max_frames=100, out=tmp_path)
    result, sizes = load_sweep(tmp_path), [transmitter_of(1, x, 1)[1].tb_size for x in (20, 5)]
    lmmse, clean, ode, _ = result.rows()
    bits = np.concatenate(wrong[3:6:2])
    blocks = bits.any(2)
    assert ode["bit_errors"] == bits[:, 0].sum() + bits[:, 1, : sizes[1]].sum()
    assert (ode["bits"], ode["bler"]) == (100 * sum(sizes), blocks.mean())
    speeds = ~blocks * np.array(sizes) / 500  # a slot lasts 500 µs
    assert ode["throughput"] == pytest.approx(speeds.sum(1).mean())
    margin = 1.96 * speeds.sum(1).std() / 10
    assert margin < (ode["throughput_high"] - ode["throughput_low"]) / 2 < 1.3 * margin
    for user in (0, 1):
        assert 0 < ode[f"bler_user{user}"] == blocks[:, user].mean() == lmmse[f"bler_user{user}"]
        assert ode[f"throughput_user{user}"] == pytest.approx(speeds[:, user].mean())
    assert clean["bler"] is None
    assert clean["throughput_low"] < clean["throughput"] == pytest.approx(sum(sizes) / 500)
    assert ode["multiplications"] == lmmse["multiplications"] > 0
    assert "BLER of user 1" in result.table()
    assert sweep(**result.settings, progress=False, out=tmp_path).rows() == result.rows()


@pytest.mark.stood_in_by("test_it_equals_a_plain_script_around_sionnas_receiver")
def test_sionnas_detectors_run_as_text_from_the_command_line(tmp_path):
    names = ["lmmse", "zf", "mf", "ep", "pic", "kbest", "ml", "list", "mfb"]
    words = (
        "sweep --link pusch --streams 2 --antennas 2 --mcs 8 --num-prbs 1 --csi perfect --speed 1"
    )
    words += f" --ebno 5 --max-frames 50 --quiet --out {tmp_path} --detectors {' '.join(names)}"
    assert cli.main(words.split()) == 0
    with (tmp_path / "sweep.csv").open() as file:
        lost = {x["detector"]: int(x["block_errors"]) for x in csv.DictReader(file)}
    assert lost["mfb"] <= min(lost["ml"], lost["list"])
    assert max(lost[x] for x in names[3:]) <= lost["lmmse"] < min(lost["zf"], lost["mf"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mcs": [5, 5, 5]}, "`mcs` has 3 values, but `num_streams` is 2"),
        ({"mcs": 29}, "`mcs` must be at most 28"),
        ({"mcs": 0, "num_prbs": 16}, "Sionna has no code for an `mcs` of 0"),
        ({"num_streams": 13}, "pilots for only 12 users"),
        ({"channel": "los"}, "On the PUSCH, `channel` must be one of"),
        ({"modulation": "qpsk"}, "`modulation` follows from `mcs`"),
        ({"csi_error": 0.1}, "`csi_error` does not apply to the PUSCH"),
        ({"passes": 2}, "`passes` does not apply to the PUSCH"),
        ({"csi": "lmmse"}, "`csi` must be one of 'ls', 'perfect'"),
        ({"link": "flat"}, "`num_prbs` does not apply to the flat link. Set `link` to pusch"),
        ({"mcs": [5, 20], "detectors": ["kbest"]}, "takes one `modulation` for all streams"),
        ({"detectors": {"x": "ode"}, "speed": -1}, "`speed` must not be negative"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**SMALL | {"detectors": ["ode"]} | options)


def test_the_block_refuses_a_detector_for_other_bits():
    with pytest.raises(ValueError, match=r"is for 4 bits per symbol, but the link sends \[2, 6\]"):
        PUSCHLink(make("ode", "bit", 4), 2, 2, mcs=[5, 20])
