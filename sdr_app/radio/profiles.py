"""Hardware profiles: one TOML file per radio set-up. docs/hardware.md describes the keys."""

import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from sdr_app.config.schema import Antennas, Config, exact
from sdr_app.config.validation import Hertz, Seconds, Settings, explicit, merged, validate
from sdr_app.errors import SounderError, suggest
from sdr_app.radio.switch_wiring import GpioWiring
from sdr_app.text_files import read_toml

Role = Literal["rx", "tx"]

# Drivers that look for their radios on USB only.
_USB_DRIVERS = ("b200", "lime", "bladerf", "hackrf", "rtlsdr", "airspy", "sdrplay")
_ADDRESS_KEYS: dict[str, tuple[str, ...]] = {
    "n3xx": ("addr", "mgmt_addr"),
    "x4xx": ("addr", "mgmt_addr"),
    "x300": ("addr", "resource"),
}
# These take their references as they are opened. An X310 puts its DACs in step only then, and an
# X410 would otherwise fall back to its internal clock, which switches its GPS off.
_OPENED_WITH_SOURCES = ("x300", "n3xx", "x4xx")
# UHD's default of 16 USB transfers under way would ride out a stall of only 3 ms.
_B200_TRANSFERS = {"num_send_frames": "256", "num_recv_frames": "256"}
# With the factory's FPGA image: the address of the 1 GbE port, and that of the 10 GbE port.
_FACTORY_PORTS = {
    "n3xx": ("192.168.10.2", "192.168.20.2"),
    "x300": ("192.168.10.2", "192.168.40.2"),
}
_BITS_PER_SAMPLE = 32
# What is left of 1 Gbit/s after the packets' headers.
_GIGABIT_PAYLOAD_BITS_PER_S = 0.95e9


class Port(Settings):
    """One direction's connector and gains."""

    antenna: str = ""
    gain_db: float = 0.0
    gain_range_db: tuple[float, float] = (0.0, 0.0)

    @model_validator(mode="after")
    def _gain_is_in_range(self) -> "Port":
        low, high = self.gain_range_db
        if not low <= self.gain_db <= high:
            raise ValueError(f"a gain of {self.gain_db:g} dB is outside {low:g} to {high:g} dB")
        return self


class Profile(Settings):
    """A rack's radios and how they are driven."""

    description: str
    driver: Literal["uhd", "soapy", "loopback"]
    device_type: str = Field(default="", pattern=r"^\w*$")
    model: str = Field(default="", pattern=r"^\w*$")
    address: str = ""
    device_args: str = ""
    boards: int = Field(default=1, ge=1, le=16)
    channels: Antennas
    subdev: str = ""
    master_clock_hz: Hertz | None = Field(default=None, gt=0)
    sample_rate_hz: Hertz = Field(gt=0)
    max_sample_rate_hz: Hertz | None = Field(default=None, gt=0)
    analog_bandwidth_hz: Hertz | None = Field(default=None, gt=0)
    lo_offset_hz: Hertz = 0.0
    reference: Literal["gpsdo", "external", "internal"] = "internal"
    timed_tuning: bool = True
    phase_repeatable: bool = False
    time_uncertainty_s: Seconds = Field(default=50e-9, ge=0)
    limits: str = ""
    rx: Port = Port()
    tx: Port = Port()
    gpio: GpioWiring = GpioWiring()
    config: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @field_validator("config")
    @classmethod
    def _is_a_configuration(cls, tables: dict[str, Any]) -> dict[str, Any]:
        return explicit(validate(Config, tables, "the profile's [config]"))

    @model_validator(mode="after")
    def _can_work(self) -> "Profile":
        if self.driver != "loopback" and not self.device_type:
            raise ValueError("give device_type: without it, the driver searches the whole network")
        if re.search(r"(^|,)\s*(type|driver)\d*\s*=", f"{self.address},{self.device_args}"):
            raise ValueError("give the type or driver in device_type, not among the arguments")
        if self.master_clock_hz:
            ratio = exact(self.master_clock_hz) / exact(self.sample_rate_hz)
            if ratio.denominator != 1:
                nearest_hz = self.master_clock_hz / max(round(ratio), 1)
                raise ValueError(
                    f"the radio would round {self.sample_rate_hz / 1e6:g} MS/s to "
                    f"{nearest_hz / 1e6:g} MS/s; choose master_clock_hz divided by a whole number"
                )
        if self.subdev and len(self.subdev.split()) * self.boards < self.channels:
            raise ValueError(
                f"{self.boards} board(s) of '{self.subdev}' give fewer than "
                f"{self.channels} channels"
            )
        if self.boards > 1 and self.reference != "external":
            raise ValueError(
                "separate oscillators, even GPS-disciplined ones, do not keep several boards in "
                "step; distribute one 10 MHz and PPS, and set reference = 'external'"
            )
        if self.driver == "soapy" and self.reference == "gpsdo":
            raise ValueError("gr-soapy has no timed start, so it cannot use GPS time")
        return self

    def port(self, role: Role) -> Port:
        return self.rx if role == "rx" else self.tx

    @property
    def delay_uncertainty_s(self) -> float:
        """RMS error of an absolute delay. Each end's pulse errs independently."""
        return 2**0.5 * self.time_uncertainty_s

    @property
    def keeps_utc(self) -> bool:
        """Whether the radio's time is UTC, so that delays are absolute."""
        return self.driver == "uhd" and self.reference != "internal"

    @property
    def has_free_master_clock(self) -> bool:
        """Whether the master clock can be set to any rate, and not only to a few."""
        return self.device_type == "b200"

    @property
    def aligns_clocks_at_opening(self) -> bool:
        """Whether the sample clock is aligned to the PPS only once, as the radio is opened."""
        return self.device_type in ("n3xx", "x4xx")

    def link_bits_per_s(self, channels: int) -> float:
        """What the link to the busiest board carries, one way, for this many channels."""
        per_board = len(self.subdev.split()) or self.channels
        return min(channels, per_board) * self.sample_rate_hz * _BITS_PER_SAMPLE

    def link_doubt(self, channels: int) -> str | None:
        """Why the address is likely to be of a port that is too slow; None if it is not."""
        needed = self.link_bits_per_s(channels)
        if self.device_type not in _FACTORY_PORTS or needed <= _GIGABIT_PAYLOAD_BITS_PER_S:
            return None
        slow, fast = _FACTORY_PORTS[self.device_type]
        # Samples do not pass through a `mgmt_addr`.
        if not re.search(rf"(^|,)\s*(addr\d*\s*=\s*)?{re.escape(slow)}\s*(,|$)", self.address):
            return None
        return (
            f"with the factory's FPGA image {slow} is the 1 GbE port, which cannot carry "
            f"{needed / 1e9:.2f} Gbit/s; use the 10 GbE port, {fast}, with an MTU of 9000"
        )


def shipped_profiles() -> dict[str, Path]:
    folder = Path(str(resources.files("sdr_app.hardware_profiles")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_profile(name: str, changes: dict[str, Any] | None = None) -> Profile:
    """A shipped profile by its name, or the user's own by its path."""
    shipped = shipped_profiles()
    path = shipped.get(name.lower(), Path(name))
    if not path.is_file():
        raise SounderError(f"there is no profile or file '{name}'. {suggest(name, shipped)}")
    return validate(Profile, merged(read_toml(path), changes or {}), f"profile {name}")


@dataclass(frozen=True)
class RadioChoice:
    """Which radio to open.

    Attributes:
        air: the folder of a virtual radio, to open that instead.
        discover: the user has asked for a search, so no address is needed.
        is_both_ends: this one radio both sends and receives.
        tuning_offset_hz: how far below the carrier the receiver is tuned.
    """

    profile: Profile
    air: Path | None = None
    discover: bool = False
    lock_timeout_s: float = 300.0
    is_both_ends: bool = False
    tuning_offset_hz: float = 0.0

    def arguments(self, role: Role) -> str:
        """The driver's device string. It always names one driver, so no other goes searching."""
        profile, key = self.profile, "type" if self.profile.driver == "uhd" else "driver"
        if profile.driver == "loopback":
            raise SounderError(
                "the loopback profile has no radio; use `sounder demo`, or another profile"
            )
        if self.air:
            kind = "virtual_usrp" if profile.driver == "uhd" else "virtual_sounder"
            serial = "rx" if self.is_both_ends else role
            parts = [f"{key}={kind}", f"air={self.air}", f"serial={serial}"]
            parts += [f"model={profile.model}", f"boards={profile.boards}"]
            if profile.device_type == "b200" and profile.reference == "external":
                parts.append("gpsdo=0")
        else:
            parts = [f"{key}={profile.device_type}", *self._addresses(), profile.device_args]
        if profile.device_type == "b200":
            given = dict(re.findall(r"(\w+)\s*=\s*(\d+)", profile.device_args))
            parts += [f"{name}={given.get(name, n)}" for name, n in _B200_TRANSFERS.items()]
        if profile.device_type in _OPENED_WITH_SOURCES:
            parts += [f"clock_source={profile.reference}", f"time_source={profile.reference}"]
        if profile.master_clock_hz and profile.driver == "uhd":
            parts.append(f"master_clock_rate={profile.master_clock_hz:.0f}")
        return ",".join(filter(None, parts))

    def _addresses(self) -> list[str]:
        profile = self.profile
        given = [part.strip() for part in profile.address.split(",") if part.strip()]
        on_usb = profile.device_type in _USB_DRIVERS
        if given and not any("=" in part for part in given):
            if len(given) != profile.boards:
                raise SounderError(
                    f"this profile has {profile.boards} board(s); give one address for each"
                )
            key = "serial" if on_usb else "addr"
            given = [
                f"{key}{i if profile.boards > 1 else ''}={part}" for i, part in enumerate(given)
            ]
        if not self.discover and not (given if on_usb else self._names_every_board(given)):
            example = (
                "its serial number" if on_usb else "each board's IP address, separated by commas"
            )
            raise SounderError(
                f"no address for the radio; give --address with {example}, or --discover to search"
            )
        return given

    def _names_every_board(self, given: list[str]) -> bool:
        """UHD broadcasts for any board that is mentioned, or counted, but has no address."""
        profile = self.profile
        pairs = re.findall(
            r"([A-Za-z_]+)(\d*)\s*=\s*([^,]*)", ",".join([*given, profile.device_args])
        )
        keys = _ADDRESS_KEYS.get(profile.device_type, ("addr",))
        keys += ("remote", "uri", "hostname") if profile.driver == "soapy" else ()
        addressed = {
            int(index or 0) for key, index, value in pairs if key in keys and value.strip()
        }
        count = max([profile.boards, *(int(index) + 1 for _, index, _ in pairs if index)])
        return len(addressed) == count
