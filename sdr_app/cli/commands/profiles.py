"""`sounder profiles`: list the hardware profiles."""

from argparse import Namespace

from sdr_app.cli.argument_types import Parser
from sdr_app.radio.profiles import load_profile, shipped_profiles


def add_arguments(parser: Parser) -> None:
    """It has none."""


def run(args: Namespace) -> None:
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
