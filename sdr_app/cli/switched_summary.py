"""What the demo of a switched sounder ends with: the paper's indoor table, and azimuth spectra."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from sdr_app.analysis.sweep import sweep
from sdr_app.config.schema import AnalysisConfig
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.views import figures, tables
from sdr_app.views.spectra import entry_spectra
from sdr_app.workflows.inputs import Entry

log = logging.getLogger(__name__)

_ANTENNAS, _TAPS = (4, 6, 8), (4, 7, 10)
# Nine cases for each room, and the mean of this many draws is good to about 0.2 %.
_REALIZATIONS = 300


def print_indoor_table(entries: Sequence[Entry]) -> None:
    """The models' errors for those of the paper's antenna and tap counts that the arrays have."""
    rx, tx, window = (
        min(side)
        for side in zip(*(e.stored.header.shape for e in entries if e.stored), strict=True)
    )

    def channels() -> Iterator[tuple[Channel, AnalysisConfig]]:
        for entry in entries:
            settings = entry.config.analysis
            if "realizations" not in settings.model_fields_set:
                settings = updated(settings, {"realizations": _REALIZATIONS})
            with entry.channel() as channel:
                if channel:
                    yield channel, settings

    log.info("modelling subsets of the antennas, as `sounder sweep` does")
    sizes = [(count, count) for count in _ANTENNAS if count <= min(rx, tx)]
    if cases := sweep(channels(), sizes, [count for count in _TAPS if count <= window]):
        print("\n" + tables.sweep_table(cases), flush=True)


def show_azimuths(entry: Entry, folder: Path | None) -> None:
    """Print one location's strongest azimuths, and draw its spectra in `folder`."""
    if not (models := entry.analysis().models):
        return
    try:
        spectra = entry_spectra(entry, models, points=181)
    except SounderError as error:
        return log.info("%s", error)
    print("\n" + tables.azimuth_table(entry.name, spectra), flush=True)
    if folder:
        figures.save(figures.azimuth_side_by_side(spectra), folder / "azimuth", ["png"], True)
        log.info("azimuth spectra: %s", folder / "azimuth.png")
