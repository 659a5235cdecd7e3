"""Stepping antenna switches with a USRP's timed GPIO writes."""

import threading
import time
from collections import deque
from fractions import Fraction

from sdr_app.errors import SounderError
from sdr_app.radio.drivers.device import Radio, driver_errors
from sdr_app.radio.switch_plan import HOST_LATENCY_S, SwitchPlan

# Every other command to the radio waits behind the queued writes, so they go no further ahead.
_FURTHEST_AHEAD_S = Fraction(1, 10)
# A host's clock drifts from the radio's by well under a millisecond in this time.
_RESYNC_S = 10.0


class GpioSequencer:
    """Within a `with` block, a thread runs every scan of the plan, whether it is recorded or not.

    gr-uhd holds Python's lock while it waits for the radio, which would stall the receiver. So
    the thread never fills the queue, and tells the radio's time by the host's clock.
    """

    def __init__(self, radio: Radio, plan: SwitchPlan) -> None:
        self._radio, self._plan = radio, plan
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="switches", daemon=True)
        self._error: SounderError | None = None
        self._synced = (Fraction(0), 0.0)
        #: When the first scan starts, in the radio's time.
        self.first_scan_s = Fraction(0)

    def __enter__(self) -> "GpioSequencer":
        block, plan, bank = self._radio.block, self._plan, self._radio.profile.gpio.bank
        with driver_errors("setting up its GPIO pins"):
            if bank not in (banks := block.get_gpio_banks(0)):
                raise SounderError(
                    f"the radio has no GPIO bank {bank}, only {', '.join(banks)}; check the "
                    "profile's [gpio]. A B210 has its pins from board revision 6 on"
                )
            for name, value in (("CTRL", 0), ("OUT", plan.writes[0][1]), ("DDR", plan.mask)):
                block.set_gpio_attr(bank, name, value, plan.mask, 0)
            self._sync()
        self.first_scan_s = plan.schedule.next_scan_start(self.now_s() + _FURTHEST_AHEAD_S)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def check(self) -> None:
        """Raise whatever has stopped the switches."""
        if self._error:
            raise self._error

    def now_s(self) -> Fraction:
        """The radio's time, a little early, without asking it."""
        radio_s, host_s = self._synced
        return radio_s + Fraction(time.monotonic() - host_s)

    def _sync(self) -> None:
        self._synced = (self._radio.now_s(), time.monotonic())

    def _run(self) -> None:
        try:
            with driver_errors("driving the switches"):
                self._step_scans()
        except SounderError as error:
            self._error = error

    def _step_scans(self) -> None:
        plan, schedule = self._plan, self._plan.schedule
        queued_s: deque[Fraction] = deque([Fraction(0)] * plan.queue, maxlen=plan.queue)
        has_gap = schedule.interval_s - plan.writes[-1][0] > 4 * HOST_LATENCY_S
        start_s = self.first_scan_s
        while True:
            for into_scan_s, value in plan.writes:
                due_s = start_s + into_scan_s
                if not self._wait_until(max(queued_s[0], due_s - _FURTHEST_AHEAD_S)):
                    return
                self._radio.write_gpio(value, plan.mask, due_s)
                queued_s.append(due_s)
            # Asking the time waits for the queue to empty, which without a gap may cost a scan.
            if time.monotonic() - self._synced[1] > (1.0 if has_gap else _RESYNC_S):
                if not self._wait_until(queued_s[-1]):
                    return
                self._sync()
            # After a long stall, the scans that were missed are skipped.
            behind_s = self.now_s() - schedule.scan_s
            start_s = schedule.next_scan_start(max(start_s + schedule.interval_s, behind_s))

    def _wait_until(self, radio_s: Fraction) -> bool:
        """False if the thread is to stop."""
        return not self._stopping.wait(max(float(radio_s - self.now_s()), 0))
