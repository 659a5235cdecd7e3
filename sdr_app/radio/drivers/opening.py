"""Opening a radio with the driver that its profile names."""

import logging
from collections.abc import Mapping

from sdr_app.errors import SounderError
from sdr_app.radio.drivers.device import Radio, driver_errors
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.radio.virtual import air as virtual
from sdr_app.waveforms.waveform import Waveform

log = logging.getLogger(__name__)


def prepare_driver(choice: RadioChoice, waveform: Waveform) -> None:
    """Whatever must happen before the driver is imported."""
    if choice.air:
        virtual.load_module(choice.profile.driver)
        virtual.Air(choice.air).ensure_channel(waveform.period_s)


def check_channels(choice: RadioChoice, channels: Mapping[Role, int]) -> None:
    """Refuse numbers of channels that the radio cannot stream."""
    for role, count in channels.items():
        if count > choice.profile.channels:
            raise SounderError(
                f"the configuration needs {count} {role} channels and the profile has "
                f"{choice.profile.channels}; lower receiver.antennas or waveform.transmitters"
            )
    if choice.profile.device_type == "b200" and sum(channels.values()) == 3:
        raise SounderError(
            "a B210 cannot stream two channels one way and one the other; make "
            "receiver.antennas and waveform.transmitters equal"
        )


def open_ends(
    choice: RadioChoice, waveform: Waveform, channels: Mapping[Role, int]
) -> Mapping[Role, Radio]:
    """Open one device for each role in `channels`: lock, set the time, tune, and read it all back.

    Nothing is transmitted yet.
    """
    for role in channels:
        choice.arguments(role)
    check_channels(choice, channels)
    if doubt := choice.profile.link_doubt(max(channels.values())):
        log.warning("%s", doubt)
    prepare_driver(choice, waveform)
    with driver_errors("being set up"):
        if choice.profile.driver == "uhd":
            from sdr_app.radio.drivers.usrp import open_usrp

            return open_usrp(choice, waveform, channels)
        from sdr_app.radio.drivers.soapy import SoapyRadio

        return {role: SoapyRadio(choice, role, waveform, n) for role, n in channels.items()}


def open_radio(choice: RadioChoice, role: Role, waveform: Waveform, channels: int) -> Radio:
    """As `open_ends`, for a radio that only sends or only receives."""
    return open_ends(choice, waveform, {role: channels})[role]
