"""Bringing a hardware profile and a configuration into agreement."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit, merged, validate
from sdr_app.radio.profiles import RadioChoice, load_profile
from sdr_app.radio.virtual.air import Air
from sdr_app.workflows.sample_rate import profile_changes


def choose_radio(
    name: str,
    changes: dict[str, Any],
    config: Config,
    air: Path | None,
    discover: bool,
    lock_timeout_s: float,
) -> tuple[RadioChoice, Config]:
    """The profile gives the sample rate, the chains and its `[config]`, unless `config` does."""
    if "sample_rate_hz" in config.waveform.model_fields_set:
        changes = changes | {"sample_rate_hz": config.waveform.sample_rate_hz}
    usual = load_profile(name, changes)
    sent = validate(Config, merged(usual.config, explicit(config)), "options").waveform
    profile = load_profile(name, changes | profile_changes(usual, sent))
    from_profile: dict[str, dict[str, Any]] = {
        "waveform": {"sample_rate_hz": profile.sample_rate_hz, "transmitters": profile.channels},
        "receiver": {"antennas": profile.channels},
    }
    if profile.driver == "uhd" and profile.master_clock_hz:
        ratio = round(profile.master_clock_hz / profile.sample_rate_hz)
        # Half-band filters leave no droop worth undoing at a multiple of four.
        from_profile["receiver"] |= {"usrp_ratio": ratio} if ratio % 4 and ratio > 2 else {}
    config = validate(
        Config, merged(merged(from_profile, profile.config), explicit(config)), "options"
    )
    choice = RadioChoice(profile, air and Air(air).folder, discover, lock_timeout_s)
    return replace(choice, tuning_offset_hz=config.receiver.tuning_offset_hz), config


def as_both_ends(choice: RadioChoice, keep_reference: bool) -> RadioChoice:
    """The same radio, sending as well as receiving.

    Its two ends share one clock, so it does not wait for GPS unless told to `keep_reference`.
    """
    profile = choice.profile
    if profile.reference == "gpsdo" and not keep_reference:
        profile = profile.model_copy(update={"reference": "internal"})
    return replace(choice, profile=profile, is_both_ends=True)
