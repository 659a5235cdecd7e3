"""Only strings are made here. No device is opened."""

import pytest

from sdr_app.errors import SounderError
from sdr_app.radio.profiles import RadioChoice, load_profile, shipped_profiles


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
