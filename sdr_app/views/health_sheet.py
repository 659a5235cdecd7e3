"""The radios' health, as a calibration found it, on one page of text."""

from typing import Any

from sdr_app.views.tables import grid, plain

_LEVELS = ("image", "spur", "crosstalk", "distortion")
_KEY = """\
Levels are in dB against the signal. "<" is a bound, and "-" was not measured.
image       the receiver's IQ imbalance
spur        the strongest tone in the band, and its distance from the receiver's tuning
crosstalk   the strongest leak from another chain's cable; measuring it takes --pairs
distortion  the third-order products of compression
jitter      RMS change of the phase between periods, against the other end
wander      range of the phase against the other chains at that end; not with --pairs"""


def _level(level: dict[str, Any] | None) -> str:
    if not level:
        return "-"
    where = f" at {level['frequency_hz'] / 1e6:+.3f} MHz" if "frequency_hz" in level else ""
    return f"{'<' * level['is_upper_bound']}{level['db']:.0f}{where}"


def health_sheet(conditions: dict[str, Any]) -> str:
    """The sheet for a calibration's `conditions`."""
    health, gain_db = conditions["health"], conditions.get("gain_db")
    rows = [["chain", *_LEVELS, "jitter", "wander"]]
    for end, chains in (("rx", health["receivers"]), ("tx", health["transmitters"])):
        for number, chain in enumerate(chains, 1):
            phases_deg = (chain.get(key) for key in ("jitter_deg", "wander_deg"))
            rows.append(
                [
                    f"{end} {number}",
                    *(_level(chain.get(name)) for name in _LEVELS),
                    *("-" if each is None else f"{each:.1f} deg" for each in phases_deg),
                ]
            )
    serials = plain(", ".join(map(str, conditions.get("serials") or ["unknown"])))
    heading = [
        f"Health of the radios at {conditions['measured_utc']}; receiver serials: {serials}",
        f"{conditions['carrier_hz'] / 1e6:g} MHz, {conditions['sample_rate_hz'] / 1e6:g} MS/s, "
        f"receive gain {'unknown' if gain_db is None else f'{gain_db:g} dB'}",
    ]
    return "\n\n".join(["\n".join(heading), "\n".join(grid(rows)), _KEY]) + "\n"
