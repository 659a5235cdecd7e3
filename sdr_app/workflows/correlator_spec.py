"""Making a correlator for a location, and feeding it from a recording."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Header
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.correlator import Correlator
from sdr_app.sounding.snapshots import chunk_samples
from sdr_app.sounding.switched.correlator import ScanCorrelator
from sdr_app.storage.fft_plans import remembered_plans
from sdr_app.storage.iq.recording import Recording
from sdr_app.waveforms.waveform import Waveform
from sdr_app.workflows.apply_calibration import stored_calibration

AnyCorrelator = Correlator | ScanCorrelator


@dataclass(frozen=True)
class CorrelatorSpec:
    """What is needed to correlate one location."""

    config: Config
    waveform: Waveform
    receivers: int
    absolute: bool = False
    calibration: Calibration | None = None

    def correlator(self, back_to_back: bool = False) -> AnyCorrelator:
        """A new correlator. The first one of a process plans FFTs and loads compiled code."""
        options: dict[str, Any] = {
            "absolute": self.absolute,
            "calibration": self.calibration,
            "back_to_back": back_to_back,
        }
        config, waveform = self.config, self.waveform
        correlator: AnyCorrelator
        if config.switching.enabled:
            correlator = ScanCorrelator(config, waveform, self.receivers, **options)
        else:
            with remembered_plans():
                options["threshold_db"] = config.analysis.threshold_db
                correlator = Correlator(waveform, config.receiver, self.receivers, **options)
        analysis, window = self.config.analysis, correlator.shape[2]
        if analysis.taps > window:
            raise SounderError(
                f"the delay window has {window} taps; lower --taps from {analysis.taps}"
            )
        return correlator

    def correlator_for(self, header: Header, folder: Path) -> AnyCorrelator:
        """A new correlator, with the calibration that a location of the campaign `folder` names."""
        return replace(self, calibration=stored_calibration(folder, header)).correlator()


def chunks_of(recording: Recording, waveform: Waveform) -> Iterator[Chunk]:
    """A recording in the chunks that the receiver block would cut, without GNU Radio."""
    step = chunk_samples(waveform)
    for stretch, count in recording.spans():
        for at in range(0, count, step):
            samples = recording.read(stretch.start + at, min(step, count - at))
            yield Chunk(samples, stretch.time_s, at == 0, stretch.exact_time)
