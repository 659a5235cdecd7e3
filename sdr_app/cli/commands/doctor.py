"""`sounder doctor`: check the installation, disk and radio."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from sdr_app.cli import options
from sdr_app.cli.argument_types import FILE, FLAG, FOLDER, TIME, Parser, add
from sdr_app.cli.arguments import add_config
from sdr_app.cli.consent import confirm_transmitting
from sdr_app.cli.radio_options import add_radio, add_transmit, radio_of
from sdr_app.cli.waveform_arguments import add_waveform
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows import doctor as checks
from sdr_app.workflows.doctor_report import write_report


def add_arguments(parser: Parser) -> None:
    add(parser, "--out", FOLDER, "where the campaign will go (here)", default=Path())
    add(parser, "--seconds", TIME, "how long to stream (10)", default=10.0)
    add(parser, "--continuous", FLAG, "judge the disk for continuous recording")
    add(parser, "--report", FILE, "also write a JSON file for a bug report; it has no position")
    add_radio(parser, required=False)
    add_transmit(parser, "also test transmitting")
    add_config(parser)
    add_waveform(parser)


def run(args: Namespace) -> int:
    choice, config = (
        radio_of(args, "rx") if args.profile else (None, options.config_without_radio(args))
    )
    radio = choice if choice and (choice.air or choice.discover or choice.profile.address) else None
    if args.report:
        files.refuse_existing(args.report, "choose another name")
    if args.transmit:
        if not radio:
            raise SounderError("--transmit needs a radio; name one with --profile and --address")
        confirm_transmitting(radio, load_waveform(config), args.yes)
    for name, text in checks.resolution(config).items():
        print(f"{name:<17} {text}")
    print()
    findings: list[checks.Finding] = []

    def show(group: Iterable[checks.Finding]) -> bool:
        first = len(findings)
        for finding in group:
            findings.append(finding)
            mark = "ok" if finding.passed else "FAIL"
            print(f"{mark:<5} {finding.check:<11} {finding.text}", flush=True)
        return all(finding.passed for finding in findings[first:])

    try:
        show(checks.check_installation())
        show(checks.check_disk(args.out, config, args.continuous))
        if not radio:
            print("No radio was checked; name one with --profile and --address.")
        elif show(checks.check_radio(radio, config, args.seconds)):
            if args.transmit:
                show(checks.check_transmitting(radio, config, args.seconds))
        elif args.transmit:
            print("Nothing was transmitted, because a check of the radio failed.")
    except (SounderError, ImportError) as error:
        findings.append(checks.Finding("doctor", False, str(error)))
        raise
    finally:
        # A check that hangs until Ctrl-C is what a report is most needed for.
        if args.report:
            write_report(args.report, choice, config, findings)
            print(f"report: {args.report}")
    return int(not all(finding.passed for finding in findings))
