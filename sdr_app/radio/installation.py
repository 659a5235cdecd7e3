"""Explaining why GNU Radio does not import. This module needs neither it nor NumPy."""

import sys
from importlib import metadata, util
from pathlib import Path

_INSTALL = (
    "run scripts/setup, or sudo apt install gnuradio python3-uhd uhd-host and use a venv made "
    "with --system-site-packages"
)


def import_cure() -> str:
    """What to do when GNU Radio or UHD fails to import."""
    ours, theirs = _numpy_version(sys.path), _numpy_version(_folders_of_gnu_radio())
    if not ours or not theirs or ours.split(".")[0] == theirs.split(".")[0]:
        return _INSTALL
    major = int(theirs.split(".")[0])
    return (
        f"it was built for NumPy {theirs} and cannot load beside this environment's NumPy {ours}. "
        "Run scripts/setup, which makes an environment of its own, or change this one with "
        f'`{sys.executable} -m pip install "numpy>={major},<{major + 1}" scipy`. The analysis '
        "works with either NumPy"
    )


def _folders_of_gnu_radio() -> list[str]:
    """Where the system keeps GNU Radio's package, and so also the NumPy that it was built with."""
    try:
        found = util.find_spec("gnuradio")
    except (ImportError, ValueError):
        return []
    packages = found.submodule_search_locations if found else None
    return [str(Path(package).parent) for package in packages or ()]


def _numpy_version(folders: list[str]) -> str | None:
    return next((each.version for each in metadata.distributions(name="numpy", path=folders)), None)
