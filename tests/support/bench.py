"""Virtual radios with a known channel between them."""

from contextlib import contextmanager
from fractions import Fraction

import numpy as np
import pytest

import sdr_app
from sdr_app.radio.virtual.air import Air
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli, iq

PERIOD_S = Fraction(1024, 10**6)
# Reading the host's clock at the PPS makes the set-up quicker than waiting for GPS sentences.
QUICK = ("b210", "--reference", "external")


class Bench:
    """Two racks and the air between them."""

    def __init__(self, folder):
        self.folder, self.out, self.air = folder, folder / "campaign", Air(folder / "air")
        self.paths = iq.some_paths(
            np.random.default_rng(3), delays=(6.1, 8.37, 11.8), powers_db=(0, -10, -18)
        )
        self.set_channel(self.paths)

    def set_channel(self, paths, scale=100):
        self.air.set_channel(PERIOD_S, paths.delays[:, None, None] / 4e6, scale * paths.gains)

    def radio(self, profile, *more):
        return ("--virtual", self.air.folder, "--profile", profile, *more)

    def tx(self, *profile):
        return cli.started(self.folder / "tx.log", "tx", "--yes", *self.radio(*profile))

    def rx_arguments(self, *profile):
        return ("rx", "--out", self.out, "--port", 0, "--realizations", 500, *self.radio(*profile))

    @contextmanager
    def on_air(self, *profile, rx=()):
        with (
            self.tx(*profile) as tx,
            cli.started(
                self.folder / "rx.log", *self.rx_arguments(*profile), "--ask", *rx
            ) as receiver,
        ):
            tx.wait_for("transmitting")
            receiver.wait_for("next:")
            yield tx, receiver

    def measure(self, rx, line=""):
        """Type a line that measures a location, and return that location once it is stored."""
        count = rx.output.count(" tensors, ")
        rx.type(line)
        rx.wait_for(" tensors, ", count + 1)
        return Campaign(self.out).read()[-1]

    def assert_truth(self, location, paths=None, absolute=True, free_gain=True):
        paths, channel = paths or self.paths, sdr_app.read_channel(location.path)
        count, rx, tx, _ = channel.H.shape
        paths = iq.Paths(paths.delays, paths.gains[:, :rx, :tx], paths.doppler_hz)
        truth = paths.taps(channel.delays_s * 4e6)
        tensors = channel.H * (
            np.sqrt(paths.power * rx / np.sum(np.abs(channel.H[0]) ** 2)) if not absolute else 1
        )
        assert count >= 35 and channel.absolute == absolute, location.result["warnings"]
        if absolute:
            scale = np.linalg.norm(truth) / np.linalg.norm(tensors[0]) if free_gain else 1
            assert max(iq.error_db(scale * tensor, truth) for tensor in tensors) < -35
            assert location.result["statistics"]["peak_delay_s"] == pytest.approx(
                paths.delays[0] / 4e6, abs=25e-9
            )
        else:
            assert iq.errors_db(tensors, paths).max() < -30
