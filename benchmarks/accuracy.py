"""Errors against known truth, over more cases than the tests have time for."""

import numpy as np

from benchmarks.timing import show
from sdr_app.config.schema import ReceiverConfig
from tests.support import coverage, faults, iq


def run(_folder):
    rng = np.random.default_rng(0)
    for rate_hz, snr_db, ppm, estimator in (
        (8e6, 10, 0, "joint"),
        (8e6, 40, 0, "joint"),
        (8e6, 40, 0, "matched"),
        (7.8125e6, 30, 5, "joint"),
        (12.5e6, 30, -5, "joint"),
    ):
        sent, paths = iq.waveform(sample_rate_hz=rate_hz), iq.some_paths(rng)
        offset_hz = ppm * 1e-6 * iq.CARRIER_HZ or 3.0
        stretches = iq.snapshots(rng, sent, paths, snr_db=snr_db, ppm=ppm, offset_hz=offset_hz)
        rows, taps, _ = iq.correlate(sent, stretches, config=ReceiverConfig(estimator=estimator))
        errors_db = iq.errors_db(taps[rows["reason"] == 0], paths)
        figures = (
            f"{len(errors_db)} tensors, mean {errors_db.mean():.1f} dB, worst "
            f"{errors_db.max():.1f}, bound {-snr_db - 12.04:.1f}"
        )
        show(f"{estimator}, {rate_hz / 1e6:g} MS/s, {snr_db} dB SNR, {ppm} ppm", figures)
    trials = [faults.fault_trial(seed, early=seed >= 1000) for seed in range(1500)]
    worst_db, left_out = max(trial[1] for trial in trials), np.mean([trial[2] for trial in trials])
    show(
        "1500 random faults, 500 in the first period",
        f"worst accepted error {worst_db:.1f} dB; {left_out:.1f} periods left out per fault",
    )
    lost, periods = np.sum([faults.harmless_trial(seed) for seed in range(1000)], axis=0)
    show("1000 clean or fading runs", f"{lost} of {periods} periods left out")
    shares = coverage.covered_shares(1000)
    show(
        "95 % intervals, 1000 fading locations",
        ", ".join(f"{name} {100 * share:.1f} %" for name, share in shares.items()),
    )
