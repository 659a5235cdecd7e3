"""`tx`, `doctor`, `rehearse`, `profiles` and `flowgraphs`."""

import logging
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

from sdr_app.cli import options
from sdr_app.config import Config
from sdr_app.errors import SounderError
from sdr_app.radio import virtual
from sdr_app.radio.device import open_radio
from sdr_app.radio.profiles import RadioChoice, Role, load_profile, shipped_profiles
from sdr_app.storage import files
from sdr_app.storage.config_file import load_waveform
from sdr_app.workflows.radio_choice import choose_radio

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 10.0


def radio_of(args: Namespace, role: Role) -> tuple[RadioChoice, Config]:
    changes: dict[str, Any] = {
        key: value for key in ("address", "reference") if (value := getattr(args, key))
    }
    if args.gain is not None:
        changes[role] = {"gain_db": args.gain}
    config = options.config_of(args)
    return choose_radio(
        args.profile, changes, config, args.virtual, args.discover, args.lock_timeout
    )


def transmit(args: Namespace) -> None:
    choice, config = radio_of(args, "tx")
    waveform, gain_db = load_waveform(config), choice.profile.tx.gain_db
    choice.arguments("tx")
    if abs(waveform.period.view("f4")).max() > 1:
        raise SounderError(
            "the waveform's peaks exceed full scale and would splatter; lower waveform.amplitude"
        )
    log.info(
        "About to transmit%s on %g MHz, %g MHz wide, from %d antennas at a gain of %g dB.",
        " (virtually)" if choice.air else "",
        waveform.carrier_hz / 1e6,
        waveform.chip_rate_hz * (1 + waveform.rolloff) / 1e6,
        waveform.transmitters,
        gain_db,
    )
    if not args.yes and not (sys.stdin.isatty() and _is_confirmed()):
        raise SounderError(
            "nothing was transmitted. This may be licensed spectrum: confirm with 'yes', "
            "or add --yes"
        )
    radio = open_radio(choice, "tx", waveform, waveform.transmitters)
    from sdr_app.radio.transmit_rack import TransmitRack

    rack = TransmitRack(radio, gain_db)

    def state() -> str:
        counts = ", ".join(f"{count} {name}" for name, count in rack.counts.items())
        return (
            f"{radio.lock_state()[0]}; {counts if rack.counts_events else 'underflows show as sU'}"
        )

    with suppress(KeyboardInterrupt), rack:
        start_s = shown_s = time.monotonic()
        shown = state()
        log.info("transmitting at a gain of %g dB; Ctrl-C stops it. %s", radio.gain_db, shown)
        while time.monotonic() - start_s < (args.duration or float("inf")):
            # The lock is read only now and then: each read is a round trip to the radio.
            for _ in range(20):
                time.sleep(0.05)
                rack.tend()
            if (now := state()) != shown or time.monotonic() - shown_s > _REPORT_EVERY_S:
                shown, shown_s = now, time.monotonic()
                log.info("%.0f s: %s", shown_s - start_s, shown)
    log.info("stopped, and the radio is silent. %s", state())


def _is_confirmed() -> bool:
    print(
        "Do you hold a licence for it, or is it cabled? Type yes to transmit: ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    return sys.stdin.readline().strip().lower() == "yes"


def doctor(args: Namespace) -> int:
    from sdr_app.workflows import doctor as checks

    choice, config = radio_of(args, "rx") if args.profile else (None, options.config_of(args))
    for name, text in checks.resolution(config).items():
        print(f"{name:<17} {text}")
    print()
    groups = [checks.check_installation(), checks.check_disk(args.out, config, args.continuous)]
    has_radio = choice and (choice.air or choice.discover or choice.profile.address)
    if choice and has_radio:
        groups.append(checks.check_radio(choice, config, args.seconds))
    failures = 0
    for finding in (finding for group in groups for finding in group):
        failures += not finding.passed
        print(
            f"{'ok' if finding.passed else 'FAIL':<5} {finding.check:<11} {finding.text}",
            flush=True,
        )
    if not has_radio:
        print("No radio was checked; name one with --profile and --address.")
    return int(failures > 0)


def rehearse(args: Namespace) -> int:
    """Run `sounder tx` and `sounder rx` just as two people would, on a virtual air."""
    from sdr_app.storage.campaign import Campaign

    choice, config = choose_radio(args.profile, {}, Config(), None, False, 0)
    out = args.out or options.new_campaign_folder("rehearsal")
    virtual.build_module(
        choice.profile.driver
    ) if choice.profile.driver != "loopback" else choice.arguments("rx")
    with tempfile.TemporaryDirectory(prefix="sounder-air-") as air:
        virtual.Air(Path(air)).ensure_channel(load_waveform(config).period_s)
        shared = ["--profile", args.profile, "--virtual", air]
        tx = ["tx", *shared, "--yes"]
        rx = [
            "rx",
            *shared,
            "--out",
            str(out),
            *(["--ask"] if args.ask else ["--locations", str(args.locations)]),
        ]
        sounder = [sys.executable, "-m", "sdr_app"]
        log.info("$ sounder %s", " ".join(tx))
        with subprocess.Popen(
            sounder + tx, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as transmitter:
            assert transmitter.stderr
            try:
                for line in transmitter.stderr:
                    log.info("  tx: %s", line.rstrip())
                    if line.startswith("transmitting"):
                        break
                else:
                    raise SounderError("the virtual transmitter stopped, as shown above")
                log.info("$ sounder %s", " ".join(rx))
                status = subprocess.run(sounder + rx).returncode
            finally:
                transmitter.terminate()
                for line in transmitter.stderr.read().splitlines()[-1:]:
                    log.info("  tx: %s", line)
    for location in Campaign(out).read():
        delay_s = location.result["statistics"].get("peak_delay_s")
        if location.ending.absolute and delay_s is not None:
            print(
                f"{location.header.name}: direct path at {delay_s * 1e9:.1f} ns; truth "
                f"{virtual.DIRECT_DELAY_S * 1e9:.1f} ns"
            )
    return status


def profiles(args: Namespace) -> None:
    shipped = shipped_profiles()
    for name in shipped:
        profile = load_profile(name)
        print(
            f"{name:<10} {profile.description}; {profile.sample_rate_hz / 1e6:g} MS/s, "
            f"{profile.reference} reference"
        )
        if profile.limits:
            print(f"{'':<10} {profile.limits}")
    print(
        f"\nTo make your own, copy one from {shipped[name].parent} and give its path to --profile."
    )


def flowgraphs(args: Namespace) -> None:
    shipped = [
        each
        for each in resources.files("sdr_app.flowgraphs").iterdir()
        if each.name.endswith((".grc", ".yml"))
    ]
    for each in shipped:
        files.refuse_existing(args.folder / each.name, "choose an empty folder")
    for each in shipped:
        files.write_text(args.folder / each.name, each.read_text())
    folder = args.folder.resolve()
    print(
        f"GRC_BLOCKS_PATH='{folder}' '{sys.executable}' \"$(which gnuradio-companion)\" "
        f"'{folder / 'loopback.grc'}'"
    )
