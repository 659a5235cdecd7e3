"""The waveform, fault and model that docs/development.md adds do what it says."""

import re

import numpy as np
import pytest

import sdr_app
from sdr_app.config.schema import WaveformConfig
from sdr_app.models import MODELS
from sdr_app.sounding import fault_chain
from sdr_app.waveforms.waveform import FAMILIES, build_waveform
from tests.support import cli, iq


@pytest.fixture(scope="module")
def page():
    """The names that the page's Python defines."""
    text, names = (cli.ROOT / "docs/development.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    return names


def test_the_waveform_reaches_the_noise_bound(page, rng, monkeypatch):
    monkeypatch.setitem(FAMILIES, "qpsk", page["qpsk_spectrum"])
    sent = build_waveform(WaveformConfig().model_copy(update={"kind": "qpsk"}))
    paths = iq.some_paths(rng)
    samples = iq.receive(rng, sent, paths, 4 * sent.samples, snr_db=30)
    _, taps, _ = iq.correlate(sent, [(0, samples)])
    assert np.abs(sent.period.imag).max() > 0.1 and iq.errors_db(taps, paths).mean() < -41


def test_the_handler_names_its_twin_and_nothing_else(page, rng, monkeypatch):
    monkeypatch.setattr(fault_chain, "HANDLERS", (*fault_chain.HANDLERS, page["LargeDcOffset"]))
    clean = iq.receive(rng, iq.waveform(), iq.some_paths(rng), 4 * 8192)
    faulty = page["DcOffset"](0.2).received(clean, None)
    codes = [[w.code for w in sdr_app.correlate(each, 8e6).warnings] for each in (clean, faulty)]
    assert codes == [[], ["dc_offset"]]


def test_the_model_is_evaluated_beside_the_others(page, rng, monkeypatch):
    monkeypatch.setitem(MODELS, "uncorrelated", page["UncorrelatedModel"])
    tensors = iq.gaussian(rng, 500, 2, 3, 4) * rng.uniform(0.1, 1, (2, 3, 4))
    drawn = sdr_app.fit(tensors, "uncorrelated").sample(20_000)
    powers = [np.mean(np.abs(each) ** 2, axis=0) for each in (drawn, tensors)]
    assert powers[0] / powers[0].sum() == pytest.approx(powers[1] / powers[1].sum(), rel=0.05)
    result = sdr_app.analyze(tensors, realizations=2000)
    assert abs(result["error_vs_measured_percent"]["uncorrelated"]) < 1.5
