"""Asking before anything is transmitted."""

import logging
import sys
from typing import Any

from sdr_app.cli.argument_types import FLAG, add
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.device import check_full_scale
from sdr_app.radio.profiles import RadioChoice
from sdr_app.waveforms.waveform import Waveform

log = logging.getLogger(__name__)


def add_consent(to: Any) -> None:
    add(to, "--yes", FLAG, "I am licensed to transmit on this frequency; do not ask")


def confirm_transmitting(choice: RadioChoice, waveform: Waveform, is_confirmed: bool) -> None:
    """Say what will be sent, and raise unless it is fit to send and the user agrees."""
    check_full_scale(waveform)
    log.info(
        "About to transmit%s on %g MHz, %g MHz wide, from %d chain(s) at a gain of %g dB.",
        " (virtually)" if choice.air else "",
        waveform.carrier_hz / 1e6,
        waveform.chip_rate_hz * (1 + waveform.rolloff) / 1e6,
        waveform.transmitters,
        choice.profile.tx.gain_db,
    )
    if choice.is_both_ends:
        log.info("A cable from a transmit port to a receive port needs an attenuator in it.")
    if not is_confirmed and not (sys.stdin.isatty() and _user_agrees()):
        raise SounderError(
            "nothing was transmitted. This may be licensed spectrum: confirm with 'yes', "
            "or add --yes"
        )


def _user_agrees() -> bool:
    question = "Do you hold a licence for it, or is it cabled? Type yes to transmit: "
    print(question, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() == "yes"
