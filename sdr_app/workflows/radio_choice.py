"""Bringing a hardware profile and a configuration into agreement."""

from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit, merged, validate
from sdr_app.radio.profiles import RadioChoice, load_profile
from sdr_app.radio.virtual.air import Air


def choose_radio(
    name: str,
    changes: dict[str, Any],
    config: Config,
    air: Path | None,
    discover: bool,
    lock_timeout_s: float,
) -> tuple[RadioChoice, Config]:
    """The profile gives the sample rate and antenna counts, unless the configuration does."""
    if "sample_rate_hz" in config.waveform.model_fields_set:
        changes = changes | {"sample_rate_hz": config.waveform.sample_rate_hz}
    profile = load_profile(name, changes)
    from_profile = {
        "waveform": {"sample_rate_hz": profile.sample_rate_hz, "transmitters": profile.channels},
        "receiver": {"antennas": profile.channels},
    }
    config = validate(Config, merged(from_profile, explicit(config)), "options")
    return RadioChoice(profile, air and Air(air).folder, discover, lock_timeout_s), config
