import numpy as np
import pytest
from scipy import signal

from sdr_app.config.schema import WaveformConfig
from sdr_app.errors import SounderError
from sdr_app.waveforms.pn import m_sequence, transmit_chips
from sdr_app.waveforms.waveform import build_waveform
from tests.support import iq


@pytest.mark.parametrize("exponents", [[12, 6, 4, 1], [7, 6], [9, 5]])
def test_m_sequence_equals_scipys(exponents):
    bits = signal.max_len_seq(exponents[0], taps=exponents[1:])[0]
    assert np.array_equal(m_sequence(exponents), 1 - 2 * bits)


def test_default_codes_are_four_different_m_sequences_extended_to_balance():
    chips = transmit_chips(WaveformConfig())
    assert chips.shape == (4, 4096) and not chips.sum(axis=1).any()
    spectra = np.fft.fft(chips[:, :-1])
    for a in range(4):
        correlations = np.fft.ifft(spectra * spectra[a].conj()).real
        assert np.allclose(correlations[a], [4095] + [-1] * 4094)
        assert np.abs(np.delete(correlations, a, axis=0)).max() < 4095 / 2


def test_shifted_family_is_one_sequence():
    chips = transmit_chips(WaveformConfig(family="shifted", code="pure"))
    peaks = np.fft.ifft(np.fft.fft(chips) * np.fft.fft(chips[0]).conj()).real
    assert np.allclose(peaks.max(axis=1), 4095) and len(set(peaks.argmax(axis=1))) == 4


@pytest.mark.parametrize("rate_hz, samples", [(8e6, 8192), (7.8125e6, 8000), (12.5e6, 12800)])
def test_period_is_chips_through_the_textbook_root_raised_cosine(rate_hz, samples):
    sent, chips = iq.waveform(sample_rate_hz=rate_hz), transmit_chips(WaveformConfig())
    assert sent.period.shape == (4, samples) and np.abs(sent.period).max() < 1
    t = np.arange(1000, 1050)[:, None] * 4096 / samples - np.arange(4096) + 1e-7
    pulse = (np.sin(0.75 * np.pi * t) + t * np.cos(1.25 * np.pi * t)) / (np.pi * t * (1 - t**2))
    assert np.allclose(sent.period[:, 1000:1050], 0.5 * chips @ pulse.T, atol=1e-3)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"sample_rate_hz": 8.1e6}, "whole number"),
        ({"sample_rate_hz": 4e6}, "below the 5 MHz"),
        ({"polynomials": [[12, 6]], "transmitters": 1}, "not primitive"),
        ({"degree": 5, "transmitters": 8}, "need 8 codes"),
    ],
)
def test_impossible_waveforms_are_refused(settings, message):
    with pytest.raises(SounderError, match=message):
        build_waveform(WaveformConfig(**settings))
