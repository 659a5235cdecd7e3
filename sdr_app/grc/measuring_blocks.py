"""Blocks to build on: they turn streams into figures, and start no daemon and record nothing.

docs/gnuradio.md describes their ports and messages.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from sdr_app.analysis.acceptance import chain_summary, imbalance_warning, period_warnings
from sdr_app.analysis.warnings import noise_warning
from sdr_app.config.schema import AnalysisConfig, Config
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.metrics.capacity import capacities
from sdr_app.metrics.delay import strongest_taps
from sdr_app.radio.blocks.tags import stamps_in
from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.snapshots import SnapshotCutter
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.correlator_spec import CorrelatorSpec

TENSORS, QUALITY, VERDICT, CAPACITY = map(pmt.intern, ("tensors", "quality", "verdict", "capacity"))
_FIRST_DELAY = pmt.intern("first_delay_s")
# A Python block is not told that its input has ended, so a pause this long ends a measurement.
_PAUSE_S = 0.2
_POLL_S = 0.001


def _modelled(tensors: np.ndarray, settings: AnalysisConfig) -> np.ndarray:
    """The strongest consecutive taps of `tensors` (period, rx, tx, delay)."""
    profile = np.sum(np.abs(tensors) ** 2, axis=(0, 1, 2), dtype=float)
    return tensors[..., strongest_taps(profile, settings.taps)]


class CorrelatorBlock(gr.basic_block):
    """One stream per receive antenna in; delay profiles, tensors and their quality out.

    The stream is cut into measurements of 64 periods, or fewer where an `rx_time` tag marks a
    gap or the input pauses or ends. Each is correlated and judged like a short location. So even
    the checks that need hindsight are made before anything is published, and memory does not grow.

    Args:
        absolute: the transmitter starts its code at whole periods of the `rx_time` tags.
        trusts_time: False if the source can lose samples without a new tag.
    """

    def __init__(self, config: Config, absolute: bool = False, trusts_time: bool = True) -> None:
        if config.switching.tx_ports * config.switching.rx_ports > 1:
            raise SounderError("this block cannot follow antenna switches; use `sounder rx`")
        waveform, receivers = load_waveform(config), config.receiver.antennas
        self._spec = CorrelatorSpec(config, waveform, receivers, absolute)
        self.shape = outputs, _, taps = self._spec.correlator().shape
        # A vector's length is fixed, so the window must not grow as it otherwise may.
        self._spec = replace(
            self._spec, config=updated(config, {"receiver": {"window_taps": taps}})
        )
        super().__init__(
            "sounder_correlator", [np.complex64] * receivers, [(np.float32, taps)] * outputs
        )
        self.set_tag_propagation_policy(gr.TPP_DONT)
        for port in (TENSORS, QUALITY, VERDICT):
            self.message_port_register_out(port)
        self._cutter, self._trusts_time = SnapshotCutter(waveform, None), trusts_time
        # Profiles that wait for room in the output, each (rx, delay) with its first tap's delay.
        self._waiting: list[tuple[np.ndarray, float]] = []
        # When samples last came, while some of them may be unmeasured.
        self._heard_s: float | None = None

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # The scheduler ends a block that asks for input which will never come.
        return [0 if self._waiting or self._heard_s is not None else 1] * ninputs

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if not self._waiting:
            self._take(input_items)
        room = len(output_items[0])
        ready, self._waiting = self._waiting[:room], self._waiting[room:]
        for at, (profiles_db, first_delay_s) in enumerate(ready):
            for port, profile_db in enumerate(profiles_db):
                output_items[port][at] = profile_db
                place = self.nitems_written(port) + at
                self.add_item_tag(port, place, _FIRST_DELAY, pmt.from_double(first_delay_s))
        return len(ready)

    def _take(self, chains: list[np.ndarray]) -> None:
        if count := min(map(len, chains)):
            for chunk in self._cut(chains, count):
                self._measure(chunk)
            self.consume_each(count)
            self._heard_s = time.monotonic()
        elif self._heard_s is not None and time.monotonic() - self._heard_s > _PAUSE_S:
            self._heard_s = None
            for chunk in self._cutter.flush():
                self._measure(chunk)
        else:
            time.sleep(_POLL_S)

    def _cut(self, chains: list[np.ndarray], count: int) -> Iterator[Chunk]:
        stamps = stamps_in(self, count, self._trusts_time)
        for start, stop in pairwise(sorted({0, *stamps, count})):
            if start in stamps:
                yield from self._cutter.stamp(*stamps[start])
            yield from self._cutter.push([chain[start:stop] for chain in chains])

    def _measure(self, chunk: Chunk) -> None:
        correlator = self._spec.correlator()
        batch = correlator.process(replace(chunk, starts_stretch=True))
        summary, rows = correlator.finish(), batch.rows
        if not len(rows):
            return
        for reason, first, stop in summary.revoked:
            reasons = rows["reason"][first:stop]
            reasons[reasons == Reason.ACCEPTED] = reason
        kept, tensors = rows[batch.accepted], batch.taps[batch.accepted]
        warnings = [*summary.warnings, *period_warnings(rows), *self._doubts(kept, tensors)]
        facts = {
            "time_s": None if chunk.time_s is None else float(chunk.time_s),
            "good": not any(warning.redo for warning in warnings),
        }
        self._publish_quality(facts, rows, warnings)
        if len(kept):
            self._publish_tensors(facts | {"absolute": summary.absolute}, kept, tensors)

    def _doubts(self, kept: np.ndarray, tensors: np.ndarray) -> list[ResultWarning]:
        """What the accepted tensors themselves show to be wrong."""
        if not len(kept):
            return []
        settings, noise = self._spec.config.analysis, float(kept["tap_noise"].mean())
        found = (
            noise_warning(_modelled(tensors, settings), noise, settings),
            imbalance_warning(np.mean(np.abs(tensors) ** 2, axis=0, dtype=float)),
        )
        return [warning for warning in found if warning]

    def _publish_quality(
        self, facts: dict[str, Any], rows: np.ndarray, warnings: list[ResultWarning]
    ) -> None:
        chains = chain_summary(rows)
        quality = facts | {
            "periods": len(rows),
            "accepted": int(np.sum(rows["reason"] == Reason.ACCEPTED)),
            "level_dbfs": chains["level_dbfs"],
            "snr_db": chains["snr_db"],
            "warning_codes": [warning.code for warning in warnings],
            "warnings": [warning.text for warning in warnings],
        }
        self.message_port_pub(QUALITY, pmt.to_pmt(quality))
        verdict = next((f"redo: {each.text}" for each in warnings if each.redo), "good")
        self.message_port_pub(VERDICT, pmt.intern(verdict))

    def _publish_tensors(
        self, facts: dict[str, Any], kept: np.ndarray, tensors: np.ndarray
    ) -> None:
        description = facts | {
            "shape": list(tensors.shape),
            "tap_spacing_s": 1 / self._spec.waveform.chip_rate_hz,
            "offsets_s": np.array(kept["time_s"]),
            "first_delay_s": np.array(kept["first_delay_s"]),
            "error_db": np.array(kept["error_db"]),
        }
        values = pmt.to_pmt(tensors.astype(np.complex64).ravel())
        self.message_port_pub(TENSORS, pmt.cons(pmt.to_pmt(description), values))
        profiles_db = 10 * np.log10(np.mean(np.abs(tensors) ** 2, axis=2) + 1e-30)
        self._waiting += zip(profiles_db, kept["first_delay_s"].tolist(), strict=True)


class CapacityBlock(gr.basic_block):
    """Turns each `tensors` message into a message of capacities in bit/s/Hz, one per tensor.

    A measurement that was not judged good gives none, since its capacity would be wrong.
    """

    def __init__(self, settings: AnalysisConfig) -> None:
        super().__init__("sounder_capacity", None, None)
        self._settings = settings
        self.message_port_register_in(TENSORS)
        self.message_port_register_out(CAPACITY)
        self.set_msg_handler(TENSORS, self.take)

    def take(self, message: Any) -> None:
        description, settings = pmt.to_python(pmt.car(message)), self._settings
        if not description.get("good", True):
            return
        tensors = pmt.to_python(pmt.cdr(message)).reshape(description["shape"])
        values = capacities(_modelled(tensors, settings), settings.snr_db, settings.normalize)
        facts = {
            "time_s": description.get("time_s"),
            "snr_db": settings.snr_db,
            "mean": float(values.mean()),
        }
        self.message_port_pub(
            CAPACITY, pmt.cons(pmt.to_pmt(facts), pmt.to_pmt(values.astype(np.float32)))
        )
