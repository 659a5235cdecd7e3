"""Only strings are made here. No device is opened."""

from fractions import Fraction
from pathlib import Path

import pytest

from sdr_app.config.loading import load_config
from sdr_app.errors import SounderError
from sdr_app.radio.profiles import RadioChoice, load_profile, shipped_profiles
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.radio_choice import choose_radio


@pytest.mark.parametrize("name", shipped_profiles())
def test_profiles_ship_without_an_address_and_refuse_to_search(name):
    assert load_profile(name).address == ""
    with pytest.raises(SounderError, match=r"--address|no radio"):
        RadioChoice(load_profile(name)).arguments("rx")


@pytest.mark.parametrize(
    "address",
    [
        "serial=31A",
        "addr0=127.0.0.1,serial1=31A",
        "addr1=127.0.0.1",
        "mgmt_addr0=127.0.0.1,mgmt_addr1=127.0.0.2",
        "127.0.0.1",
    ],
)
def test_an_address_that_would_make_uhd_broadcast_is_refused(address):
    with pytest.raises(SounderError, match="address"):
        RadioChoice(load_profile("x310-pair", {"address": address})).arguments("rx")


def test_device_arguments_name_the_driver_and_every_board():
    pair = RadioChoice(load_profile("n320-pair", {"address": "127.0.0.1, 127.0.0.2"}))
    assert (
        pair.arguments("rx")
        == "type=n3xx,addr0=127.0.0.1,addr1=127.0.0.2,clock_source=external,time_source=external,"
        "master_clock_rate=200000000"
    )
    assert (
        RadioChoice(load_profile("limesdr", {"address": "1D4"})).arguments("tx")
        == "driver=lime,serial=1D4"
    )


@pytest.mark.parametrize(
    "name, changes, message",
    [
        ("n310", {"sample_rate_hz": "8M"}, "would round 8 MS/s to 7.8125"),
        ("n310", {"tx": {"gain_db": 70}}, "outside 0 to 65"),
        ("n310", {"rx": {"antena": "RX2"}}, "Did you mean 'antenna'"),
        ("n310", {"device_type": ""}, "searches the whole network"),
        ("x310-pair", {"reference": "gpsdo"}, "distribute one 10 MHz"),
        ("n301", {}, "Did you mean 'n310'"),
    ],
)
def test_impossible_profiles_are_refused(name, changes, message):
    with pytest.raises(SounderError, match=message):
        load_profile(name, changes)


def chosen(name, file=None, **waveform):
    choice, config = choose_radio(
        name, {}, load_config(file, {"waveform": waveform}), None, False, 1
    )
    return choice.profile, load_waveform(config)


@pytest.mark.parametrize("name", shipped_profiles())
@pytest.mark.parametrize("bandwidth_mhz", [5, 10, 20])
def test_every_radio_sends_the_same_period_at_a_rate_that_it_has(name, bandwidth_mhz):
    profile, sent = chosen(name, chip_rate_hz=bandwidth_mhz * 1e6)
    assert sent.period_s == Fraction(4096, bandwidth_mhz * 10**6)
    assert 1.25e6 * bandwidth_mhz <= sent.sample_rate_hz == profile.sample_rate_hz
    if master_hz := profile.master_clock_hz:
        assert master_hz / sent.sample_rate_hz in (1, *range(2, 33, 2))
        is_b210 = name.startswith("b210")
        assert master_hz <= 30.72e6 if is_b210 else master_hz == load_profile(name).master_clock_hz
        # The LO is on the unused carrier or beyond the band, which the converters must still hold.
        edge_hz = 0.625e6 * bandwidth_mhz
        assert profile.lo_offset_hz == 0 or edge_hz < profile.lo_offset_hz < master_hz / 2 - edge_hz


def test_the_indoor_configuration_leaves_the_rate_to_the_radio():
    rates_hz = [chosen(name, Path("indoor"))[1].sample_rate_hz for name in ("x310", "n310")]
    assert rates_hz == [200e6 / 8, 125e6 / 4]


@pytest.mark.parametrize("name, bandwidth_hz", [("b210", 40e6), ("x310", 30e6)])
def test_a_bandwidth_out_of_reach_is_refused_with_those_in_reach(name, bandwidth_hz):
    with pytest.raises(SounderError, match=r"--bandwidth can be .*16, 20"):
        chosen(name, chip_rate_hz=bandwidth_hz)
