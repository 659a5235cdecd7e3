"""`sounder doctor`: check the installation, disk and radio."""

from argparse import Namespace
from pathlib import Path

from sdr_app.cli import options
from sdr_app.cli.argument_types import FLAG, FOLDER, TIME, Parser, add
from sdr_app.cli.arguments import add_config
from sdr_app.cli.radio_options import add_radio, radio_of
from sdr_app.cli.waveform_arguments import add_waveform


def add_arguments(parser: Parser) -> None:
    add(parser, "--out", FOLDER, "where the campaign will go (here)", default=Path())
    add(parser, "--seconds", TIME, "how long to stream (10)", default=10.0)
    add(parser, "--continuous", FLAG, "judge the disk for continuous recording")
    add_radio(parser, required=False)
    add_config(parser)
    add_waveform(parser)


def run(args: Namespace) -> int:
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
