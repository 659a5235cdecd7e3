"""The paper's study, redone on simulated channels. Its own data is not public."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from sdr_app.analysis.angles import AzimuthSpectra, azimuth_spectra
from sdr_app.analysis.sweep import sweep
from sdr_app.config.schema import AnalysisConfig, ArrayConfig, Config
from sdr_app.metrics.arrays import element_positions, steering_vectors
from sdr_app.models import MODELS
from sdr_app.models.algebra import white_noise
from sdr_app.models.ensemble import Ensemble
from sdr_app.records.channel import Channel
from sdr_app.simulation.scenes import INDOOR, OUTDOOR, Scene, draw_channel, simulated_positions

log = logging.getLogger(__name__)

#: Costa and Haykin's mean absolute errors in percent, as (Kronecker, structured).
PUBLISHED_OUTDOOR = (33.9, 4.4)
#: Their Tables 3 and 4, by (antennas, taps): 2.55 GHz, then 5.2 GHz.
PUBLISHED_INDOOR = {
    (4, 4): ((42.6, 4.8), (39.8, 3.8)),
    (4, 7): ((37.1, 4.5), (35.5, 4.5)),
    (4, 10): ((35.5, 4.6), (34.7, 3.9)),
    (6, 4): ((52.3, 4.6), (51.1, 4.7)),
    (6, 7): ((48.6, 3.4), (47.1, 3.5)),
    (6, 10): ((46.9, 3.2), (45.1, 2.9)),
    (8, 4): ((60.1, 6.1), (58.2, 5.2)),
    (8, 7): ((55.1, 4.3), (54.2, 3.3)),
    (8, 10): ((53.8, 4.4), (53.0, 3.2)),
}
#: Their Table 5, by antennas.
PUBLISHED_BY_ANTENNAS = {4: (34.6, 4.4), 6: (48.3, 3.6), 8: (55.4, 4.3)}
#: The (rx, tx) azimuths in degrees of their Fig. 4.
FOUR_SCATTERERS_DEG = ((60, 40), (0, -50), (-50, 60), (0, 0))

_MEASUREMENT_SNR_DB = 45


def _measured(
    name: str,
    scene: Scene,
    positions: Any,
    times_s: np.ndarray,
    rate_hz: float,
    rng: np.random.Generator,
) -> Channel:
    """A scene's true taps at `times_s`, with a little noise. The radio chain is left out."""
    truth = draw_channel(scene, positions[0], positions[1], rng)
    delays_s = truth.delays_s.min() + np.arange(-4, 28) / rate_hz
    taps = np.array([truth.taps(time_s, delays_s, rate_hz, 0.25) for time_s in times_s])
    noise = white_noise(rng, 1, taps.size).reshape(taps.shape)
    return Channel(taps + noise * 10 ** (-_MEASUREMENT_SNR_DB / 20), delays_s, name=name)


def outdoor_channels(count: int, seed: int) -> Iterator[Channel]:
    times_s = (0.1 * np.arange(5)[:, None] + 1.024e-3 * np.arange(7)).ravel()
    for number in range(count):
        kind = list(OUTDOOR)[number % len(OUTDOOR)]
        rng = np.random.default_rng([seed, 0, number])
        yield _measured(
            f"{number + 1:02d}-{kind}",
            OUTDOOR[kind],
            simulated_positions(Config()),
            times_s,
            4e6,
            rng,
        )


def _indoor(count: int, seed: int) -> Iterator[Channel]:
    circle = element_positions(ArrayConfig(kind="circular"), 8)
    for number in range(count):
        log.info("indoor location %d of %d", number + 1, count)
        rng = np.random.default_rng([seed, 1, number])
        yield _measured(
            f"room-{number + 1}", INDOOR, (circle, circle), 25.6e-3 * np.arange(200), 80e6, rng
        )


def four_scatterer_spectra() -> AzimuthSpectra:
    """Fig. 4: four equal scatterers between two half-wave linear arrays of eight."""
    line = np.asarray(element_positions(ArrayConfig(), 8))
    rx, tx = (
        steering_vectors(line, np.radians(side)) for side in np.transpose(FOUR_SCATTERERS_DEG)
    )
    ensemble = Ensemble.of(np.einsum("rp,tp->prt", rx, tx)[..., None])
    models = {name: MODELS[name].fit(ensemble) for name in ("full", "kronecker", "structured")}
    return azimuth_spectra(models, line, line, points=181)


def peaks_deg(
    spectra: AzimuthSpectra, name: str, tap: int = 0, within_db: float = 7.0
) -> list[list[float]]:
    """The [rx, tx] azimuths of a spectrum's peaks, leaving out sidelobes below `within_db`."""
    power = spectra.power[name][tap]
    is_peak = (power == ndimage.maximum_filter(power, 3)) & (
        power > power.max() * 10 ** (-within_db / 10)
    )
    # The edges of the half plane join up, so a slope that ends there is not a peak.
    inner = np.argwhere(is_peak[1:-1, 1:-1]) + 1
    return [[float(spectra.rx_deg[r]), float(spectra.tx_deg[t])] for r, t in inner]


def run_study(settings: AnalysisConfig, outdoor: int, indoor: int) -> dict[str, Any]:
    """Our errors, with the published ones under "published" beside each."""

    def published(*pairs: tuple[float, float]) -> dict[str, list[float]]:
        return {"kronecker": [pair[0] for pair in pairs], "structured": [pair[1] for pair in pairs]}

    outside = sweep((channel, settings) for channel in outdoor_channels(outdoor, settings.seed))[0]
    rooms = ((channel, settings) for channel in _indoor(indoor, settings.seed))
    inside = sweep(rooms, [(count, count) for count in PUBLISHED_BY_ANTENNAS], [4, 7, 10])
    by_antennas = []
    for count, pair in PUBLISHED_BY_ANTENNAS.items():
        errors = [case["mean_absolute_error_percent"] for case in inside if case["rx"] == count]
        means = {name: float(np.mean([each[name] for each in errors])) for name in errors[0]}
        by_antennas.append(
            {
                "rx": count,
                "tx": count,
                "mean_absolute_error_percent": means,
                "published": published(pair),
            }
        )
    spectra = four_scatterer_spectra()
    return {
        "simulated": True,
        "settings": settings.model_dump(mode="json"),
        "outdoor": outside | {"published": published(PUBLISHED_OUTDOOR)},
        "indoor": [
            case | {"published": published(*PUBLISHED_INDOOR[case["rx"], case["taps"]])}
            for case in inside
        ],
        "indoor_by_antennas": by_antennas,
        "four_scatterer_peaks_deg": {
            name: peaks_deg(spectra, name) for name in ("full", "kronecker")
        },
    }
