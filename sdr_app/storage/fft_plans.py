"""Keeping FFTW's plans between runs, because measuring them anew delays every command."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sdr_app.sounding.estimation.fftw import pyfftw
from sdr_app.storage import files


def _single_precision_plans() -> bytes:
    return pyfftw.export_wisdom()[1]


@contextmanager
def remembered_plans() -> Iterator[None]:
    """Plans made within the block are saved. A missing or damaged file only costs time."""
    # The best plan depends on the CPU, and a cluster's hosts may share one home folder.
    path = files.cache_folder() / f"fft-plans-{platform.node()}.txt"
    with suppress(OSError):
        pyfftw.import_wisdom((b"", path.read_bytes(), b""))
    known = _single_precision_plans().count(b"\n")
    yield
    if (plans := _single_precision_plans()).count(b"\n") > known:
        with suppress(OSError):
            files.write_text(path, plans.decode())
