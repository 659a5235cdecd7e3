"""What `demo`, `replay`, `rx` and `recover` share: a session that shows its results."""

import json
import logging
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdr_app.errors import SounderError
from sdr_app.storage.files import numbered
from sdr_app.views import tables
from sdr_app.workflows.session import DaemonChoice, Session

if TYPE_CHECKING:
    from sdr_app.storage.campaign.listing import DamagedFile

log = logging.getLogger(__name__)


@contextmanager
def open_session(args: Namespace) -> Iterator[Session]:
    """A session on `args.out` that prints a row as each location is stored."""
    daemon = DaemonChoice(args.daemon, args.keys, args.port)
    with Session(
        args.out, daemon, lambda result: log.info("%s", tables.result_line(result))
    ) as session:
        try:
            yield session
        except (KeyboardInterrupt, SounderError, OSError):
            # Store what was measured before the trouble; if that fails too, it can be recovered.
            with suppress(SounderError):
                session.deliver()
            raise


def show_page(session: Session) -> None:
    if page := session.page():
        log.info("live page: %s", page)


def print_results(
    results: list[dict[str, Any]],
    as_json: bool,
    details: bool = False,
    damaged: "Sequence[DamagedFile]" = (),
    takes: bool = False,
) -> None:
    """Print the results, and name the files that are missing from them."""
    if as_json:
        left_out = [{"file": str(each.path), "message": each.message} for each in damaged]
        document = {"locations": results, **({"damaged": left_out} if damaged else {})}
        print(json.dumps(document, indent=1, allow_nan=False))
    elif results:
        print(tables.campaign_table(results, takes))
        for result in results if details else ():
            print("\n" + tables.details(result))
        if damaged:
            print("\nLeft out:", *(tables.plain(each.message) for each in damaged), sep="\n  ")
    sys.stdout.flush()


def stay(session: Session) -> None:
    """Keep the daemon and its page up until Ctrl-C."""
    log.info("the live page stays up at %s; Ctrl-C ends it", session.page())
    with suppress(KeyboardInterrupt):
        signal.pause()


def require_tensors(results: list[dict[str, Any]], refusals: list[str]) -> None:
    """End with an error if any location was refused or gave nothing."""
    empty = [f"{tables.plain(r['name'])}: {r['warnings'][0]}" for r in results if not r["tensors"]]
    if refusals or empty:
        raise SounderError("\nerror: ".join(refusals + empty))


def write_new_report(folder: Path) -> None:
    """Write the campaign's report into its folder, beside any earlier ones."""
    from sdr_app.views.report import write_report
    from sdr_app.workflows.inputs import find_entries

    path = next(p for name in numbered("report") if not (p := folder / f"{name}.html").exists())
    write_report(path, find_entries([folder]), folder.resolve().name)
    log.info("report: %s", path)
