import threading

import numpy as np
import pytest

from sdr_app.config.schema import Config
from sdr_app.daemon import wire
from sdr_app.daemon.client.outbox import Outbox
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Header
from sdr_app.storage.iq import sigmf_writer
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.pipeline import Pipeline
from tests.support import cli, iq


@pytest.mark.parametrize("datatype, sample_bytes", [("ci16_le", 4), ("cf32_le", 8)])
def test_recording_goes_on_while_the_correlator_is_held_up(tmp_path, rng, datatype, sample_bytes):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    samples = iq.receive(rng, sent, paths, 40 * 5000) / 2
    setup = CorrelatorSpec(Config(), sent, 4)
    meta = sigmf_writer.reserve_recording(tmp_path, "held")
    recorder = sigmf_writer.Recorder(meta, sigmf_writer.metadata(datatype, 4, 8e6, ""), 2135e6)
    outbox, released = (
        Outbox.create(tmp_path, Header(name="held", source="radio")),
        threading.Event(),
    )
    outbox.on_append = lambda: released.wait(cli.PATIENCE_S)
    pipeline = Pipeline(setup.correlator(), outbox, recorder)
    chunks = [
        Chunk(part.copy(), None, number == 0)
        for number, part in enumerate(np.split(samples, 40, axis=1))
    ]
    for chunk in chunks:
        pipeline.submit(chunk)
    data = meta.with_suffix(".sigmf-data")
    cli.wait_for(lambda: data.stat().st_size == samples.size * sample_bytes, "every sample")
    assert pipeline.periods == 0 and pipeline.submitted - pipeline.samples >= 39 * 5000
    released.set()
    pipeline.finish()
    batches = [wire.decode(outbox.message(n)).body for n in range(1, len(outbox) - 1)]
    unhurried = setup.correlator()
    expected = np.concatenate([unhurried.process(chunk).taps for chunk in chunks])
    assert pipeline.samples == pipeline.submitted
    assert pipeline.accepted == len(expected) == 24
    assert np.array_equal(np.concatenate([batch.taps for batch in batches]), expected)
