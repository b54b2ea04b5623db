"""The layers inside Sionna's OFDM and 5G NR receivers."""

import functools

import numpy as np
import pytest
from sionna.phy import config, nr, ofdm
from sionna.phy.channel import OFDMChannel, tr38901
from sionna.phy.mimo import StreamManagement

from benchmarks import uplink

from ..table import EQUALIZERS, LAYERS, LINEAR, assert_close, having, in_mode, in_modes, make

NO = 0.1


@functools.cache
def scene(model, batch=1):
    config.seed = 3
    link = uplink.Uplink(model)
    return link, link.channels(batch)


def flat(x):
    return np.reshape(x, (-1, x.shape[-1]))


def sionnas(link):
    return ofdm.LinearDetector("lmmse", "bit", "app", link.grid, link.streams, "qam", uplink.BITS)


@pytest.mark.enough(name=["ode", "list"])
@pytest.mark.parametrize(("name", "mode"), in_modes(LAYERS, graph=["oamp"], xla=["ode", "list"]))
def test_in_ofdm_detector(name, mode):
    link, h = scene("UMi" if mode == "xla" else "CDL")
    bits, received = link.send(h, np.float32(NO))
    llr = in_mode(link.receiver(make(name, "bit", uplink.BITS)), mode)(*received)
    expected = sionnas(link)(*received)
    if name in LINEAR:
        assert_close(flat(llr), flat(expected), 5e-3)
    elif name in having("inexact"):
        assert np.mean(np.ravel(llr) * np.ravel(expected) > 0) > 0.7
    else:
        assert np.corrcoef(np.ravel(llr), np.ravel(expected))[0, 1] > 0.8
        assert np.mean(link.decode(llr) != bits) <= np.mean(link.decode(expected) != bits) + 0.01


@pytest.mark.enough(name=["sor"])
@pytest.mark.parametrize(("name", "mode"), in_modes(EQUALIZERS, graph=["sor"], xla=["sor"]))
def test_in_ofdm_equalizer(name, mode):
    link, h = scene("CDL" if mode == "xla" else "UMi")
    _, received = link.send(h, np.float32(NO))
    ours = ofdm.OFDMEqualizer(make(name, bits=uplink.BITS), link.grid, link.streams)
    expected = ofdm.LMMSEEqualizer(link.grid, link.streams) if name in LINEAR else ours
    for found, wanted in zip(in_mode(ours, mode)(*received), expected(*received), strict=True):
        assert_close(flat(found), flat(wanted), 5e-3)


@pytest.mark.stood_in_by("test_ldpc_loses_under_a_tenth_of_a_decibel")
@pytest.mark.parametrize(("model", "no"), [("CDL", 1.6), ("UMi", 0.8)])
def test_coded_rkcd_loses_under_a_tenth_of_a_decibel(model, no):
    link, h = scene(model, 16)

    def wrong(detector, no):
        config.seed = 5
        bits, received = link.send(h, np.float32(no))
        return np.any(link.decode(detector(*received)) != bits, -1).sum()

    limit = wrong(sionnas(link), no * 10**0.01)
    assert 5 < limit < 100
    assert wrong(link.receiver(make("rkcd", "bit", uplink.BITS)), no) <= limit


@pytest.mark.enough(name=["ode"])
@pytest.mark.parametrize(("name", "mode"), in_modes(LAYERS, graph=["rkcd"], xla=["oamp"]))
def test_as_mimo_detector_of_pusch_receiver(name, mode):
    settings = nr.PUSCHConfig(num_antenna_ports=2, num_layers=2, n_size_bwp=2)
    transmitter = nr.PUSCHTransmitter(settings)
    grid, streams = transmitter.resource_grid, StreamManagement(np.ones((1, 1), int), 2)
    model = tr38901.CDL("B", 30e-9, uplink.CARRIER, uplink.array(2), uplink.array(8), "uplink")
    x, bits = transmitter(4)
    y = OFDMChannel(model, grid, normalize_channel=True)(x, 0.01)
    detector = ofdm.OFDMDetector(
        make(name, "bit", int(settings.tb.num_bits_per_symbol)), "bit", grid, streams
    )
    receiver = nr.PUSCHReceiver(transmitter, mimo_detector=detector, stream_management=streams)
    np.testing.assert_array_equal(in_mode(receiver, mode)(y, np.float32(0.01)), bits)
