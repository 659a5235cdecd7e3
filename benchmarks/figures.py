"""A location's figures and paths against known truth, over more cases than the tests have."""

import time
from functools import partial

import numpy as np

from benchmarks.timing import show
from tests.support import figure_trials as trials
from tests.support import path_trials, truth


def _worst(errors):
    return f"{100 * max(errors, key=abs):+.1f} %"


def _scatter(errors):
    """The mean and the deviation of the relative `errors`, and how many are within 5 %."""
    percent = 100 * np.array(errors)
    within = np.mean(np.abs(percent) <= 5)
    return f"{percent.mean():+.1f} ± {percent.std():.1f} %, {100 * within:.0f} % within 5 %"


def _capacities():
    for normalize in ("each", "ensemble"):
        errors = [trials.outage_error(k_db, normalize) for k_db in (-np.inf, 0, 3, 6, 10, 15, 20)]
        show(f"Rician 10 % outage, Rayleigh to 20 dB, {normalize}", f"worst {_worst(errors)}")
    for label, trial in (
        ("rank one", trials.noisy_rank_one),
        ("K = 10 dB", partial(trials.noisy_line_of_sight, k_db=10)),
        ("K = 20 dB", partial(trials.noisy_line_of_sight, k_db=20)),
    ):
        cases = [trial(seed) for seed in range(100)]
        plain = np.mean([result["capacity"]["measured"] / wanted - 1 for result, wanted in cases])
        errors = [
            result["statistics"]["denoised_capacity"] / wanted - 1 for result, wanted in cases
        ]
        show(
            f"{label} at 10 dB tap SNR, 100 locations",
            f"measured {100 * plain:+.0f} %; denoised {_scatter(errors)}, worst {_worst(errors)}",
        )
    turning = (trials.noisy_rank_one(seed, turning=True)[0] for seed in range(100))
    withheld = sum(result["statistics"]["denoised_capacity"] is None for result in turning)
    show("a keyhole that turns, 100 locations", f"withheld in {withheld}")
    result, wanted = trials.truncated(-12)
    four, whole = result["capacity"]["measured"], result["statistics"]["full_response_capacity"]
    show(
        "line of sight with a late echo at -12 dB",
        f"four taps {_worst([four / wanted - 1])}, whole response {_worst([whole / wanted - 1])}",
    )


def _spreads():
    for name in truth.PROFILES:
        for snapshots in (5, 20):
            cases = [trials.standard_profile(name, seed, snapshots) for seed in range(100)]
            errors = [
                result["statistics"]["deconvolved_rms_delay_s"] / spread_s - 1
                for result, spread_s, _ in cases
            ]
            label = f"{name} ({cases[0][1] * 1e9:.0f} ns) deconvolved, {snapshots} snapshots"
            show(label, _scatter(errors))


def _fading():
    for k_db in (-np.inf, 10, 20):
        results = [trials.five_rician_snapshots(k_db, seed) for seed in range(200)]
        values = [result["statistics"]["k_factor_db"] for result in results]
        given = [value for value in values if value is not None]
        scatter = f", {np.mean(given):.2f} ± {np.std(given):.2f} dB" if given else ""
        warned = sum(bool(result["warnings"]) for result in results)
        show(
            f"K = {k_db:g} dB, five snapshots",
            f"given in {len(given)} of 200{scatter}; {warned} warned",
        )
    for doppler_hz in (10, 3, 2, 1, 0.3):
        given, covered = trials.slow_fading_coverage(doppler_hz, 500)
        shares = "".join(f", {name} {100 * share:.1f}" for name, share in covered.items())
        show(
            f"95 % intervals at {doppler_hz:g} Hz Doppler", f"given in {100 * given:.1f} %{shares}"
        )


def figures(_folder):
    _capacities()
    _spreads()
    _fading()


def paths(_folder):
    for snr_db in (15, 20, 40):
        start_s = time.process_time()
        found, over_bound, delay, power = path_trials.delay_errors(300, snr_db)
        each_ms = (time.process_time() - start_s) / 300 * 1e3
        show(
            f"three paths at {snr_db} dB",
            f"found in {100 * found:.1f} %; delay error {over_bound:.2f} of the bound and "
            f"{delay:.2f} of the stated one, power {power:.2f}; {each_ms:.0f} ms each",
        )
    for snr_db in (15, 20, 40):
        over_bound, over_stated = path_trials.angle_errors(200, snr_db)
        show(
            f"their azimuths at {snr_db} dB",
            f"error {over_bound:.2f} of the bound and {over_stated:.2f} of the stated one",
        )
    for apart_ns in (75, 50, 25):
        share = path_trials.split_share(300, apart_ns * 1e-9)
        show(f"two paths {apart_ns} ns apart at 30 dB", f"split in {100 * share:.1f} %")
    for snr_db, antennas in ((0, 4), (10, 4), (60, 4), (15, 1)):
        share = path_trials.invented_share(500, snr_db, antennas)
        show(
            f"one path at {snr_db} dB, {antennas}x{antennas}", f"more found in {100 * share:.1f} %"
        )
