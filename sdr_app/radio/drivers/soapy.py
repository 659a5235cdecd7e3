"""Other radios, through gr-soapy. It has no timed start, so their delays are always relative."""

from gnuradio import soapy

from sdr_app.errors import SounderError
from sdr_app.radio.drivers.device import Radio, check_rate, check_tuning
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.waveforms.waveform import Waveform


class SoapyRadio(Radio):
    # A LimeSDR's driver drops samples without a word, and gr-soapy then keeps the old timestamp.
    reports_overflows = False

    def __init__(self, choice: RadioChoice, role: Role, waveform: Waveform, channels: int) -> None:
        super().__init__(choice, role, waveform, channels)
        make = soapy.source if role == "rx" else soapy.sink
        self.block = block = make(choice.arguments(role), "fc32", channels, "", "", [""], [""])
        port = self.profile.port(role)
        if self.profile.reference == "external":
            if "external" not in block.list_clock_sources():
                raise SounderError(
                    "this radio's SoapySDR driver cannot choose an external reference, as that of "
                    "LimeSuite 22.09 cannot; use --reference internal, or a newer driver"
                )
            block.set_clock_source("external")
        for chain in range(channels):
            block.set_sample_rate(chain, waveform.sample_rate_hz)
            check_rate(block.get_sample_rate(chain), waveform.sample_rate_hz)
            if port.antenna:
                block.set_antenna(chain, port.antenna)
            if block.has_gain_mode(chain):
                block.set_gain_mode(chain, False)
            block.set_frequency(chain, self.centre_hz)
            check_tuning(block.get_frequency(chain), self.centre_hz)
        self.set_gain(port.gain_range_db[0])
        self.facts["tuned_hz"] = [block.get_frequency(chain) for chain in range(channels)]

    def _set_gain(self, gain_db: float) -> float:
        for chain in range(self.channels):
            self.block.set_gain(chain, gain_db)
        return float(self.block.get_gain(0))

    def lock_state(self) -> tuple[str, bool | None]:
        return "no timed start: delays are relative", None

    def schedule_start(self, lead_s: float) -> None:
        """The stream starts whenever the driver is ready."""
