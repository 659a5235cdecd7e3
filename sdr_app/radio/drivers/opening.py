"""Opening a radio with the driver that its profile names."""

from sdr_app.errors import SounderError
from sdr_app.radio.drivers.device import Radio, driver_errors
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.radio.virtual import air as virtual
from sdr_app.waveforms.waveform import Waveform


def prepare_driver(choice: RadioChoice, waveform: Waveform) -> None:
    """Whatever must happen before the driver is imported."""
    if choice.air:
        virtual.load_module(choice.profile.driver)
        virtual.Air(choice.air).ensure_channel(waveform.period_s)


def open_radio(choice: RadioChoice, role: Role, waveform: Waveform, channels: int) -> Radio:
    """Open, lock, set the time and tune, reading everything back. Nothing is transmitted yet."""
    arguments = choice.arguments(role)
    if channels > choice.profile.channels:
        raise SounderError(
            f"the configuration needs {channels} {role} channels and the profile has "
            f"{choice.profile.channels}; lower receiver.antennas or waveform.transmitters"
        )
    prepare_driver(choice, waveform)
    with driver_errors("being set up"):
        if choice.profile.driver == "uhd":
            from sdr_app.radio.drivers.usrp import Usrp

            return Usrp(choice, role, waveform, channels, arguments)
        from sdr_app.radio.drivers.soapy import SoapyRadio

        return SoapyRadio(choice, role, waveform, channels, arguments)
