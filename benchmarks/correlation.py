"""The cost of one period, in the estimator and in a whole replay."""

import statistics
import timeit
from dataclasses import replace

import numpy as np
from gnuradio import blocks, filter, gr
from scipy import fft

from benchmarks.timing import command_usage, show, side_by_side
from sdr_app.config.schema import ReceiverConfig
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.correlator import Correlator
from sdr_app.sounding.estimation.estimator import Model
from sdr_app.sounding.estimation.tuned import TunedEstimator
from sdr_app.sounding.estimation.window import plan_window
from sdr_app.storage.campaign.folder import Campaign
from tests.support import drives, iq, plain
from tests.support.cli import write_sigmf

PERIODS = 320
SNR_DB = 30


def signal(periods, **settings):
    """Samples whose carrier offset makes whole turns in 32 periods, so that they can repeat."""
    rng, sent = np.random.default_rng(0), iq.waveform(**settings)
    paths, offset_hz = iq.some_paths(rng), 1 / (32 * float(sent.period_s))
    return (
        sent,
        paths,
        offset_hz,
        iq.receive(rng, sent, paths, periods * sent.samples, snr_db=SNR_DB, offset_hz=offset_hz),
    )


def stock_bank(sent, samples, periods, keep=False):
    """A job that runs GNU Radio's usual correlator: one `fft_filter_ccf` for every link."""
    graph, heads, sinks = gr.top_block(), [], []
    for chain in samples[:, : 32 * sent.samples]:
        source, head = (
            blocks.vector_source_c(chain, True),
            blocks.head(gr.sizeof_gr_complex, periods * sent.samples),
        )
        graph.connect(source, head)
        heads.append(head)
        for code in sent.period.real:
            sinks.append(blocks.vector_sink_c() if keep else blocks.null_sink(gr.sizeof_gr_complex))
            graph.connect(head, filter.fft_filter_ccf(1, code[::-1] / np.sum(code**2)), sinks[-1])

    def run():
        for head in heads:
            head.reset()
        graph.run()
        return sinks

    return run


def estimator(_folder):
    sent, paths, offset_hz, samples = signal(PERIODS)
    window = plan_window(ReceiverConfig(), sent)
    tuned = TunedEstimator(sent, window, 4, False)
    chunks = [np.ascontiguousarray(chunk) for chunk in np.split(samples, PERIODS // 32, axis=1)]
    codes = fft.fft(sent.period).conj() / np.sum(np.abs(sent.period[0]) ** 2)
    periods = np.split(samples, PERIODS, axis=1)
    correlator = Correlator(sent, ReceiverConfig(), 4)
    correlator.process(Chunk(chunks[0], None, True))

    def in_scipy(period):
        return fft.ifft(fft.fft(period)[:, None] * codes)

    def estimate(chunk):
        found = tuned.estimate(chunk, -12.0, Model(offset_hz, np.zeros(4)))
        return tuned.taps(found.spectra, np.zeros(32))[..., 4:-4]

    stock = np.array([sink.data() for sink in stock_bank(sent, samples, 4, keep=True)()]).reshape(
        4, 4, -1
    )
    lags = 2 * np.arange(-8, 56)
    tensors = {
        "stock bank of 16 fft_filter_ccf": stock[None, :, :, 2 * sent.samples - 1 + lags],
        "16 FFT correlations in SciPy": in_scipy(periods[0])[None, :, :, lags],
        "estimator, with carrier correction": estimate(chunks[0]),
        "correlator: estimator, tracking and checks": correlator.process(
            Chunk(chunks[0], None, False)
        ).taps,
    }
    jobs = (
        stock_bank(sent, samples, PERIODS),
        lambda: [in_scipy(period).shape for period in periods],
        lambda: [estimate(chunk) for chunk in chunks],
        lambda: [correlator.process(Chunk(chunk, None, False)) for chunk in chunks],
        lambda: [tuned._forward.execute() for _ in periods],
    )
    costs = side_by_side(dict(zip([*tensors, "forward FFTs alone"], jobs, strict=True)), rounds=9)
    baseline_s = next(iter(costs.values()))
    for name, cost_s in costs.items():
        error = (
            f"tensor error {iq.errors_db(tensors[name], paths).mean():.1f} dB"
            if name in tensors
            else ""
        )
        show(name, f"{cost_s / PERIODS * 1e6:6.0f} us  1/{baseline_s / cost_s:<5.1f} {error}")
    show(f"noise bound at {SNR_DB} dB SNR", f"{-SNR_DB - 10 * np.log10(4096 / 256):.1f} dB")
    reference = plain.least_squares_taps(periods[0], sent, -12.0, window.width, offset_hz)[
        ..., 4:-4
    ]
    show(
        "estimator against the plain least squares",
        f"{iq.error_db(estimate(chunks[0])[0], reference):.0f} dB apart",
    )


def moving(_folder):
    """EVA at 120 km/h. Each Doppler shift makes whole turns in a chunk, so that it can repeat."""
    rng, sent = np.random.default_rng(0), iq.waveform()
    chunk_s, paths = 64 * float(sent.period_s), drives.fading(rng, drives.EVA, 120, rays=8)
    paths = replace(paths, doppler_hz=np.round(paths.doppler_hz * chunk_s) / chunk_s)
    samples = iq.receive(rng, sent, paths, 64 * sent.samples, snr_db=SNR_DB)
    correlator, batches = Correlator(sent, ReceiverConfig(), 4), []
    correlator.process(Chunk(samples, None, True))

    def run():
        batches[:] = [correlator.process(Chunk(samples, None, False)) for _ in range(5)]

    cpu_s = side_by_side({"": run}, rounds=7)[""] / (5 * 64)
    wall_s = statistics.median(timeit.repeat(run, number=1, repeat=7)) / (5 * 64)
    times_s = (np.arange(64) + 0.5) * float(sent.period_s)
    errors_db = iq.errors_db(batches[-1].taps, paths, times_s)
    show(
        "correlator, EVA at 120 km/h, a period of 1024 us",
        f"{wall_s * 1e6:6.0f} us on two cores, {cpu_s * 1e6:.0f} us of CPU",
    )
    show("periods accepted", f"{sum(batch.accepted.sum() for batch in batches)} of {5 * 64}")
    show("tensor error", f"median {np.median(errors_db):.1f} dB, worst {errors_db.max():.1f} dB")


def wide_replay(folder):
    replay(folder, chip_rate_hz=20e6, sample_rate_hz=25e6)


def replay(folder, **settings):
    sent, paths, _, samples = signal(32, **settings)
    options = ("--chip-rate", sent.chip_rate_hz)
    lengths = (64, 1024, 10_240)
    metas = [
        write_sigmf(folder / f"run{count}", [samples], sent.sample_rate_hz) for count in lengths
    ]
    for meta, count in zip(metas, lengths, strict=True):
        data = meta.with_suffix(".sigmf-data")
        piece = data.read_bytes()
        with data.open("ab") as file:
            for _ in range(count // 32 - 1):
                file.write(piece)
    stock, stock_s, runs = stock_bank(sent, samples, PERIODS), [], []
    for turn in range(5):
        stock_s.append(side_by_side({"": stock}, rounds=1)[""] / PERIODS)
        runs.append(
            [
                command_usage("replay", meta, *options, "--out", folder / f"{meta.stem}-{turn}")
                for meta in metas
            ]
        )
    cpu_s, wall_s = (
        [statistics.median(getattr(run[i], key) for run in runs) for i in range(3)]
        for key in ("cpu_s", "wall_s")
    )
    each_s = (cpu_s[2] - cpu_s[0]) / (lengths[2] - lengths[0])
    (stored,) = Campaign(folder / f"{metas[2].stem}-0").read()
    with stored.opened() as (_, channel):
        error_db = iq.errors_db(channel.H[-32:], paths).mean()
    show("stock bank", f"{statistics.median(stock_s) * 1e6:6.0f} us a period")
    show(
        "sounder replay and its daemon, start-up aside",
        f"{each_s * 1e6:6.0f} us  1/{statistics.median(stock_s) / each_s:<5.1f} tensor error "
        f"{error_db:.1f} dB",
    )
    pace = (wall_s[2] - wall_s[0]) / (lengths[2] - lengths[0]) / float(sent.period_s)
    show("time taken over time recorded, start-up aside", f"{pace:.2f}")
    show("periods accepted", f"{stored.result['tensors']} of {lengths[2]}")
    show("start-up, with 64 periods", f"{cpu_s[0]:.2f} s CPU, {wall_s[0]:.2f} s")
    for i in (1, 2):
        peak_mb = max(run[i].peak_mb for run in runs)
        show(
            f"{lengths[i]} periods, start-up aside",
            f"{cpu_s[i] - cpu_s[0]:.2f} s CPU, {wall_s[i] - wall_s[0]:.2f} s; peak "
            f"{peak_mb:.0f} MB",
        )


def startup(_folder):
    show(
        "sounder --help",
        f"{statistics.median(command_usage('--help').wall_s for _ in range(9)):.3f} s",
    )
