"""What `sounder doctor --report` writes for a bug report. It holds no position."""

import json
import os
import platform
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from sdr_app import __version__
from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit
from sdr_app.radio.profiles import RadioChoice
from sdr_app.storage import files
from sdr_app.workflows.doctor import Finding

_PACKAGES = ("numpy", "scipy", "numba", "pyfftw", "h5py", "pyzmq", "pydantic")
_RADIO_SECTIONS = ("waveform", "schedule", "receiver", "switching")
_KERNEL_SETTINGS = ("net/core/rmem_max", "net/core/wmem_max")


def write_report(
    path: Path, choice: RadioChoice | None, config: Config, findings: list[Finding]
) -> None:
    """Write versions, profile, configuration, sensors and the checks' results as JSON."""
    facts = {key: value for finding in findings for key, value in finding.facts.items()}
    report = {
        "versions": _versions() | {name: facts.get(name) for name in ("GNU Radio", "UHD")},
        "host": _host(),
        "profile": choice and choice.profile.model_dump(mode="json"),
        "virtual": bool(choice and choice.air),
        "configuration": {
            name: section for name, section in explicit(config).items() if name in _RADIO_SECTIONS
        },
        "boards": facts.get("boards", []),
        "sensors": facts.get("sensors", {}),
        "checks": [
            {key: value for key, value in asdict(finding).items() if key != "facts"}
            for finding in findings
        ],
    }
    files.write_text(path, json.dumps(report, indent=2) + "\n", overwrite=False)


def _versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"sounder": __version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _host() -> dict[str, object]:
    host: dict[str, object] = {"kernel": platform.release(), "machine": platform.machine()}
    host["cores"] = os.cpu_count()
    with suppress(OSError):
        host["system"] = platform.freedesktop_os_release().get("PRETTY_NAME")
    for name in _KERNEL_SETTINGS:
        with suppress(OSError):
            host[name.replace("/", ".")] = int(Path("/proc/sys", name).read_text())
    return host
