"""Recorded runs of known truth, made at the level of tensors, and campaigns that hold them."""

import numpy as np

from sdr_app.analysis.evaluation import evaluate
from sdr_app.config.schema import AnalysisConfig
from sdr_app.daemon.server.location_store import LocationStore
from sdr_app.records.accepted import accepted_channel
from sdr_app.records.header import Ending, Header, Position, TrackPoint
from sdr_app.records.periods import Batch, period_dtype
from sdr_app.storage.campaign.folder import Campaign
from tests.support import iq

PERIOD_S, TAP_S = 1.024e-3, 250e-9
# At the equator, on the WGS 84 ellipsoid.
METRES_PER_DEGREE_EAST = 111_319.49


def east(metres):
    return Position(latitude_deg=0, longitude_deg=metres / METRES_PER_DEGREE_EAST)


def track_east(times_s, metres):
    pairs = zip(times_s, metres, strict=True)
    return tuple(TrackPoint(time_s, 0, east(at).longitude_deg) for time_s, at in pairs)


def rayleigh(rng, count, powers, links=(2, 2), taps=16):
    """Independent tensors whose taps from the third on have these mean `powers`."""
    tensors = np.zeros((count, *links, taps), complex)
    tensors[..., 2 : 2 + len(powers)] = iq.gaussian(rng, count, *links, len(powers))
    return tensors * np.sqrt(np.r_[0, 0, powers, np.zeros(taps - 2 - len(powers))])


def batch(rng, tensors, noise=1e-7, times_s=None, first_delay_s=-2 * TAP_S):
    """Accepted periods, one after another unless `times_s` is given."""
    rows = np.zeros(len(tensors), period_dtype(tensors.shape[1]))
    rows["time_s"] = np.arange(len(rows)) * PERIOD_S if times_s is None else times_s
    rows["first_delay_s"], rows["tap_noise"], rows["noise"] = first_delay_s, noise, 4096 * noise
    rows["level"] = rows["signal"] = np.sum(np.abs(tensors) ** 2, axis=(2, 3))
    noisy = tensors + np.sqrt(noise) * iq.gaussian(rng, *tensors.shape)
    return Batch(rows, noisy.astype(np.complex64))


def header(periods, name="run", **facts):
    return Header(name=name, source="replay", shape=periods.taps.shape[1:], **facts)


def analysed(periods, ending=None, facts=None, **settings):
    """The `Analysis` that the daemon would store."""
    described, ending, kept = header(periods, **facts or {}), ending or Ending(), periods.accepted
    channel = accepted_channel(described, ending, periods.rows[kept], periods.taps[kept])
    chosen = AnalysisConfig(realizations=200, **settings)
    return evaluate(described, ending, periods.rows, channel, chosen)


class Store:
    """Stores locations in a campaign as the daemon does."""

    def __init__(self, folder, **settings):
        self._store = LocationStore(Campaign(folder).create(), {"realizations": 200} | settings)

    def add(self, periods, name, ending=None, **facts):
        writer = self._store.open(header(periods, name, **facts))
        writer.append(periods)
        return self._store.store(writer, ending or Ending())
