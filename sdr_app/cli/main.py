"""The entry point. Nothing heavy is imported until a command needs it."""

import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence

from sdr_app.cli.parser import build_parser
from sdr_app.cli.signals import interrupt_on_signals
from sdr_app.errors import SounderError, StuckError


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + super().format(record)


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    # The matrices are small, and idle BLAS threads would spin on the core that the radio needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Walking the libraries' long-lived objects for garbage takes a quarter of a short command's
    # time, at import and at exit, and would pause a measurement.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A name that the terminal's encoding lacks must not cost the results table.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("sdr_app")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    # A closed terminal or a `kill` must also stop the transmitter and store the location.
    interrupt_on_signals()
    try:
        args = build_parser(argv).parse_args(argv)
        return args.run(args) or 0
    except KeyboardInterrupt:
        print("interrupted; everything finished so far is kept", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (SounderError, OSError, ImportError, MemoryError) as error:
        print(f"error: {_explained(error)}", file=sys.stderr, flush=True)
        if isinstance(error, StuckError):
            os._exit(1)
        return 1


def _explained(error: Exception) -> str:
    if isinstance(error, OSError):
        from sdr_app.storage.files import describe_error

        return describe_error(error)
    if isinstance(error, ImportError):
        from sdr_app.radio.installation import import_cure

        cause = str(error).strip().splitlines()[-1:] or ["an import failed"]
        return f"{cause[0]}. This command needs GNU Radio: {import_cure()}"
    if isinstance(error, MemoryError):
        return "out of memory; use fewer taps, antennas or realisations"
    return str(error)
