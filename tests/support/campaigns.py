"""Small campaigns, and commands that run within the test's process."""

import hashlib
import threading
from contextlib import contextmanager

from sdr_app.cli.parser import build_parser
from sdr_app.daemon.server.sockets import Daemon
from sdr_app.records.periods import Reason
from sdr_app.storage.campaign.folder import Campaign, current
from tests.support import iq, runs

#: A waveform and window that correlate in no time.
SMALL = {
    "waveform": {"transmitters": 2, "degree": 9},
    "receiver": {"antennas": 2, "window_taps": 24},
    "analysis": {"realizations": 200},
}


def run(*arguments):
    """As `sounder`, without the second that a new process costs. Errors are raised."""
    words = list(map(str, arguments))
    args = build_parser(words).parse_args(words)
    return args.run(args)


def small_iq(rng, periods=6, rx=2):
    sent = iq.waveform(**SMALL["waveform"])
    return iq.receive(rng, sent, iq.some_paths(rng, rx, 2), periods * sent.samples)


def good_periods(rng, count=12, **how):
    return runs.batch(rng, runs.rayleigh(rng, count, [1, 0.5]), **how)


def silent_periods(rng):
    periods = good_periods(rng)
    periods.rows["reason"] = Reason.NO_SIGNAL
    return periods


def counting(folder):
    """The takes that count, by name."""
    return {each.header.name: each for each in current(Campaign(folder).read())}


def digests(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.glob("*")}


@contextmanager
def daemon_thread(folder):
    """A real daemon on real sockets, which the test can give faults. Gives its address."""
    with Daemon(Campaign(folder).create(), None, None, None, SMALL["analysis"]) as daemon:
        thread = threading.Thread(target=daemon.serve)
        thread.start()
        try:
            yield daemon.listen
        finally:
            daemon.stop()
            thread.join()
