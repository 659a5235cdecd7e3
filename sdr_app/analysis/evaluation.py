"""A recorded location's result: its analysis, together with what the receiver knew."""

from dataclasses import replace

import numpy as np

from sdr_app.analysis.acceptance import chain_summary, period_warnings
from sdr_app.analysis.description import RecordedRun
from sdr_app.analysis.location import Analysis, analyse, no_analysis
from sdr_app.config.schema import AnalysisConfig
from sdr_app.records.channel import Channel
from sdr_app.records.header import Ending, Header
from sdr_app.records.warnings import ResultWarning


def receiver_warnings(header: Header, ending: Ending, rows: np.ndarray) -> list[ResultWarning]:
    """All that is known against a location before it is analysed, the gravest first."""
    carried = [*ending.result_warnings(), *header.result_warnings()]
    known = [warning for warning in carried if warning.redo]
    if ending.interrupted:
        known.append(
            ResultWarning(
                "interrupted",
                "the measurement was interrupted; this is what had been recorded",
                True,
            )
        )
    known += period_warnings(rows, header.planned_periods)
    return known + [warning for warning in carried if not warning.redo]


def evaluate(
    header: Header,
    ending: Ending,
    rows: np.ndarray,
    channel: Channel | None,
    settings: AnalysisConfig,
) -> Analysis:
    """The daemon and `sounder analyze` both call this, so that they always agree."""
    known = receiver_warnings(header, ending, rows)
    if channel:
        analysis = analyse(channel, settings, known, RecordedRun(header, ending, rows))
    else:
        analysis = no_analysis(header.name, settings, known)
    facts = {
        "name": header.name,
        "run_id": header.run_id,
        "started_ns": header.started_ns,
        "replaces": header.replaces,
        "origin_id": header.origin_id,
        "simulated": header.simulated,
        "note": header.note,
        "position": header.position.model_dump() if header.position else None,
        "tx_position": header.tx_position.model_dump() if header.tx_position else None,
        "distance_m": header.distance_m,
        "los": header.los,
        "carrier_hz": header.settings.waveform.carrier_hz,
        "start_utc_s": ending.start_utc_s,
        "gain_db": header.gain_db,
        "delay_uncertainty_s": header.delay_uncertainty_s if ending.absolute else None,
        "receiver": chain_summary(rows) | {"lost_samples": ending.lost_samples},
    }
    return replace(analysis, result=analysis.result | facts)
