"""Ending a command tidily on Ctrl-C, a `kill` or a closed terminal."""

import signal
import time

# A closing terminal sends two SIGHUPs within a millisecond, one from the kernel and one from the
# shell. Nobody who presses Ctrl-C again to insist does it this quickly.
_SAME_REQUEST_S = 0.5


def interrupt_on_signals() -> None:
    """Make these signals raise KeyboardInterrupt, once for each burst of them.

    A second exception would break off the stopping and storing that the first one has begun.
    """
    raised_s = -float("inf")

    def interrupt(*_: object) -> None:
        nonlocal raised_s
        if time.monotonic() - raised_s > _SAME_REQUEST_S:
            raised_s = time.monotonic()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # `nohup` ignores SIGHUP, and means it.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
