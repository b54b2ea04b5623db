"""Channel models by name, and a researcher's own channels in a link and a sweep."""

import hashlib

import numpy as np
import pytest
from scipy import special
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel

from benchmarks.samples import gaussian, steering
from sionna_odemmse import MIMOLink, cli, load_sweep, sweep
from sionna_odemmse.links import fading, models

from ..line import TORCH, tensor, traced
from ..table import assert_mean, make

DATA = 1e-7 * gaussian(np.random.default_rng(0), 5, 4, 3) * [1, 2, 3]


def seen(batch, ebno_db=0.0, n=2, **options):
    """What a link on 4 antennas hands its detector, and the bits that it sent."""
    given = []

    def detector(y, h, s):
        given.extend(x.numpy() for x in (y, h, s))
        return tensor(np.ones([len(y), n, 2], np.float32))

    bits, _ = MIMOLink(detector, n, 4, 2, **options)(batch, ebno_db)
    return *given, bits.numpy()


@pytest.mark.parametrize("channel", ["rician", "los", "umi", "uma", "CDL", "cdl-d"])
def test_every_model_has_unit_power(channel):
    h = seen(200, channel=channel, frames_per_drop=1)[1]
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, abs=4.5 / 200**0.5)


@pytest.mark.stood_in_by("test_every_model_has_unit_power")
@pytest.mark.parametrize(
    ("channel", "code"),
    [("rician", {}), ("umi", {}), ("cdl-d", {"coderate": 0.5, "code_length": 100})],
)
def test_each_kind_of_model_runs_in_a_graph(channel, code):
    link = traced(MIMOLink(make("ode", "bit", 2), 2, 4, 2, channel=channel, **code))
    sent, decided = link(20 if TORCH else tensor(20), 30.0)
    assert np.mean(sent != decided) < 0.05


@pytest.mark.parametrize("channel", ["umi", "cdl-c"])
def test_a_shared_drop_gives_sionnas_response_across_the_band(channel, monkeypatch):
    def responses(gains, delays, frequencies, n, m):
        expected.append(np.asarray(cir_to_ofdm_channel(frequencies, gains, delays)))
        assert np.ptp(np.asarray(frequencies)) == pytest.approx(100e6 * 63 / 64)
        return own(gains, delays, frequencies, n, m)

    expected, own = [], fading._responses
    monkeypatch.setattr(fading, "_responses", responses)
    h, bits = seen(100, channel=channel)[1::2]
    assert (h.shape, bits.shape) == ((100, 4, 2), (100, 1, 4))
    by_vector = expected[0].reshape(2, 4, 2, 64).transpose(0, 3, 1, 2).reshape(128, 4, 2)
    np.testing.assert_allclose(h, by_vector[:100], atol=1e-3)


def test_line_of_sight_and_rician_arrays():
    h, direct = seen(10, channel="los", angles=[0, 30])[1], steering(np.array([0, 30]), 4)
    np.testing.assert_allclose(h / h[:, :1], np.broadcast_to(direct, h.shape), atol=1e-5)
    h = seen(20_000, channel="rician", k_factor_db=0, angles=[0, 30])[1]
    assert_mean((h[:, 2, 1] * h[:, 0, 1].conj() / direct[2, 1]).real, 0.5)


def test_the_detector_is_told_of_the_estimates_error():
    y, h, s, bits = seen(20_000, 10.0, csi_error=0.1)
    x = (1 - 2 * bits.reshape(-1, 2, 2)) @ [1, 1j] / 2**0.5
    np.testing.assert_allclose(s[0], (0.05 + 0.2) * np.eye(4), 1e-6)
    assert_mean(np.mean(np.abs(y - (h @ x[..., None])[..., 0]) ** 2, -1), 0.25)


def test_stored_channels_are_scaled_as_a_set_and_their_streams_are_drawn():
    h = seen(3000, channel=DATA)[1]
    columns = (DATA / np.mean(np.abs(DATA) ** 2) ** 0.5).swapaxes(1, 2).reshape(15, 4)
    distance = np.abs(h.swapaxes(1, 2)[..., None, :] - columns).max(-1)
    assert distance.min(-1).max() < 1e-5
    sample, stream = np.divmod(distance.argmin(-1), 3)
    assert np.all((sample[:, 0] == sample[:, 1]) & (stream[:, 0] != stream[:, 1]))
    assert len(np.unique(distance.argmin(-1), axis=0)) == 5 * 6
    np.testing.assert_allclose(seen(1, n=3, channel=DATA[0], normalize=False)[1][0], DATA[0], 1e-6)


def test_power_control_gives_each_stream_of_each_sample_unit_power():
    gains = 10.0 ** np.random.default_rng(1).integers(-20, 10, (5, 1, 3))
    data = (DATA * gains).astype(np.complex64)
    data[0, :, 1] = 0
    h = seen(200, n=3, channel=data, normalize="stream", skip_zeros=False)[1]
    expected = DATA / np.mean(np.abs(DATA) ** 2, 1, keepdims=True) ** 0.5
    expected[0, :, 1] = 0
    distance = np.abs(h[:, None] - expected).max((2, 3))
    assert distance.min(1).max() < 1e-5
    assert set(distance.argmin(1)) == set(range(5))
    with pytest.raises(ValueError, match="`normalize` must be one of 'stream', but got 'user'"):
        seen(1, channel=DATA, normalize="user")
    with pytest.raises(ValueError, match="`normalize` applies only to channels of your own"):
        seen(1, normalize="stream")


@pytest.mark.usefixtures("without_plots")
def test_each_way_to_normalize_reaches_a_sweep(tmp_path):
    np.save(tmp_path / "h.npy", DATA)
    words = f"sweep --channel-file {tmp_path}/h.npy --axes sample,antenna,stream --detectors ode"
    words += " --ebno 0 --max-frames 10 --quiet"
    ways = {"": True, "--normalize": True, "--no-normalize": False, "--normalize stream": "stream"}
    for k, (flag, value) in enumerate(ways.items()):
        assert cli.main(f"{words} {flag} --out {tmp_path / str(k)}".split()) == 0
        assert load_sweep(tmp_path / str(k)).settings["normalize"] == value


@pytest.mark.parametrize("n", [2, 3])
def test_a_user_with_a_missing_entry_is_left_out_like_one_without_a_path(n):
    missing, zero = DATA.copy(), DATA.copy()
    missing[1, 2, 0], missing[3, 0, 2] = np.nan, complex(1, np.nan)
    zero[1, :, 0] = zero[3, :, 2] = 0
    expected = seen(200, n=n, channel=zero, skip_zeros=True)[1]
    for skip in (None, True, False):
        config.seed = 0
        with pytest.warns(RuntimeWarning, match="^2 of the 15 .* have missing entries") as caught:
            h = seen(200, n=n, channel=missing, skip_zeros=skip)[1]
        np.testing.assert_array_equal(h, expected)
        assert ("2 of the 5 samples" in str(caught[0].message)) == (n == 3)
    assert np.isnan(missing).sum() == 2


def test_zeros_may_be_drawn_while_missing_users_are_not():
    data = DATA * [1, 1, 0]
    data[:2, 0, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="^2 of .* missing .* 5 of .* zero. They are drawn"):
        h = seen(3000, channel=data, skip_zeros=False)[1]
    assert_mean(~h.any(1).all(1), 2 / 5 + 3 / 5 * 2 / 3)
    assert np.isfinite(h).all()


@pytest.mark.filterwarnings("error")
def test_the_hash_knows_where_nan_is_but_not_its_bits():
    plain = np.arange(12, dtype=np.complex64).reshape(1, 4, 3)
    assert models.split(plain)[0].endswith(hashlib.sha256(plain.astype("<c16")).hexdigest())
    names = set()
    for word, bits in ((0, 0x7FC00000), (0, 0xFFC00123), (1, 0x7FC00000), (0, 0x7F800001)):
        data = plain.copy()
        data.view(np.uint32)[0, 0, word] = bits
        name, kept = models.split(data)
        assert kept.tobytes() == data.tobytes()
        names.add(name)
    assert names == {models.split(np.where(plain == 0, np.nan, plain.real.astype(float)))[0]}
    assert models.split(np.where(plain == 1, np.nan, plain))[0] not in names


def test_a_sweep_on_a_file_meets_the_closed_form_and_knows_its_data(tmp_path, capsys):
    np.save(tmp_path / "h.npy", DATA[..., :1].transpose(1, 2, 0))
    words = (
        f"sweep --channel-file {tmp_path}/h.npy --detectors ode --modulation qpsk --ebno -3 --quiet"
    )
    words = [*words.split(), "--out", str(tmp_path / "run")]
    assert cli.main(words) == 2
    assert "(4, 1, 5). With --axes, name those that are longer than 1" in capsys.readouterr().err
    assert cli.main([*words, "--axes", "antenna,stream,sample"]) == 0
    assert "for this set of 5 stored channels alone" in capsys.readouterr().out
    result, gains = load_sweep(tmp_path / "run"), np.sum(np.abs(DATA[..., 0]) ** 2, 1)
    (row,) = result.rows()
    expected = np.mean(special.erfc(np.sqrt(4 * gains / gains.mean() * 10**-0.3)) / 2)
    assert row["ber"] == pytest.approx(expected, abs=4.5 * (expected / row["bits"]) ** 0.5)
    assert "sha256:" in result.settings["channel"]
    with pytest.raises(ValueError, match="`channel` was data 5x4x1 sha256"):
        sweep(**result.settings | {"channel": DATA[..., 1:2]}, out=tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": "umii"}, "Did you mean 'umi'"),
        ({"channel": "los", "angles": [0]}, "one angle in degrees for each of the 2 streams"),
        ({"k_factor_db": 0}, "`channel` must be rician"),
        ({"frames_per_drop": 8}, "`frames_per_drop` applies only to the 3GPP models"),
        ({"spec_version": "16.1"}, "`spec_version` applies only to the 3GPP models"),
        ({"channel": "uma", "spec_version": "17"}, "`spec_version` must be one of '16.1', '19.2'"),
        ({"skip_zeros": True}, "`skip_zeros` applies only to channels of your own"),
        ({"channel": DATA * [1, 0, 0]}, "no sample of `channel` has more than 1 users"),
        ({"csi_error": 20}, "Write -20 dB as 0.01"),
        ({"channel": DATA.swapaxes(1, 2)}, "has 3 antennas and 4 streams"),
        ({"channel": DATA * np.nan}, "holds only NaN"),
        ({"channel": DATA + np.inf}, "holds Inf in 5 of its 5 samples"),
        ({"channel": DATA * [[1], [1], [np.nan], [1]]}, "antenna 2 .* missing .* in all samples"),
        ({"channel": np.where(np.eye(4, 3), np.nan, DATA)}, "each is zero, or has a missing entry"),
        ({"channel": DATA * [1, np.nan, np.nan]}, "more than 1 users .* fewer streams.$"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*user channels in")
def test_a_wrong_channel_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        seen(1, **options)
    with pytest.raises(ValueError, match=message):
        sweep(["ode"], num_streams=2, num_rx_ant=4, **options)


def test_an_estimation_error_needs_channels_of_unit_power():
    with pytest.raises(ValueError, match="`csi_error` needs channels of unit power"):
        MIMOLink(make("ode"), 2, 2, 4, channel=np.ones((3, 2, 2)), normalize=False, csi_error=0.1)
