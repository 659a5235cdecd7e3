"""The azimuth spectra that a location's data can support, with their caveats."""

from sdr_app.analysis.angles import AzimuthSpectra, azimuth_spectra, configured_positions
from sdr_app.errors import SounderError
from sdr_app.models import ChannelModel
from sdr_app.workflows.inputs import Entry

#: The three of the paper's Fig. 14. The full model's spectrum is the measurement's own.
SIDE_BY_SIDE = ("full", "kronecker", "structured")


def entry_spectra(
    entry: Entry, models: dict[str, ChannelModel], points: int = 91
) -> AzimuthSpectra:
    """Raises if the arrays are unknown or too small to give angles."""
    rx, tx, _ = models["full"].shape
    if min(rx, tx) < 2:
        raise SounderError("azimuth spectra need two or more antennas at each end")
    if not entry.knows_arrays:
        raise SounderError(
            "azimuth spectra need the array geometry; describe it under [arrays] and give --config"
        )
    spectra = azimuth_spectra(models, *configured_positions(entry.config, rx, tx), points)
    header = entry.stored.header if entry.stored else None
    if header and "radio" in header.details and not header.calibration:
        spectra.warnings.append("the chains are not calibrated, so the angles are not physical")
    spectra.warnings.extend(
        text for text in (header.warnings if header else ()) if "angles" in text
    )
    return spectra
