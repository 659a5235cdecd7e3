"""The receive rack of a radio that also transmits."""

from collections.abc import Callable

from sdr_app.config.schema import ScheduleConfig
from sdr_app.radio.drivers.device import Radio
from sdr_app.radio.graphs.receive_rack import ReceiveRack
from sdr_app.radio.graphs.transmit_rack import TransmitRack
from sdr_app.sounding.snapshots import SnapshotCutter


class OneRadioRack(ReceiveRack):
    """Receives what `transmitter`, which is running already, sends from the same device.

    The two directions are separate flowgraphs, so that either can restart without the other.
    """

    def __init__(self, radio: Radio, transmitter: TransmitRack) -> None:
        super().__init__(radio)
        self.transmitter = transmitter
        radio.facts["tx_gain_db"] = transmitter.radio.gain_db

    def cutter(self, schedule: ScheduleConfig | None) -> SnapshotCutter:
        self.transmitter.wait_until_on_air()
        return super().cutter(schedule)

    def wait(self, until: Callable[[], bool]) -> None:
        def until_while_transmitting() -> bool:
            self.transmitter.check()
            return until()

        super().wait(until_while_transmitting)
