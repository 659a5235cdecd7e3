"""Replaying many recordings: here, over several cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import starmap
from pathlib import Path
from typing import Any, Literal, NamedTuple

from threadpoolctl import threadpool_limits

from sdr_app.daemon.client.outbox import Outbox
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.files import describe_error
from sdr_app.workflows.channel_sets import join_channel_sets
from sdr_app.workflows.pipeline import CorrelatorError, Pipeline
from sdr_app.workflows.replay import Replay, ReplayOptions, SeveralCarriersError, plan_replay
from sdr_app.workflows.session import Session

log = logging.getLogger(__name__)

# Room between two recordings for the locations into which one may be split.
_ORDER_STEP_NS = 10_000


@dataclass
class Outcome:
    """What was not replayed.

    Attributes:
        earlier: results of the recordings that the campaign held already.
        refusals: why some recordings could not be replayed.
    """

    earlier: list[dict[str, Any]] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)


class _Report(NamedTuple):
    """What became of a job.

    Attributes:
        value: why it is "refused"; the source id of the "earlier" replay; the name that is
            "set aside"; the jobs that it is "split" into; or the outbox that is "correlated".
    """

    kind: Literal["refused", "earlier", "set aside", "split", "correlated"]
    value: Any


@dataclass(frozen=True)
class _Job:
    path: Path
    options: ReplayOptions
    folder: Path
    order_ns: int
    done: frozenset[str | None]

    def plan(self) -> Replay | _Report:
        try:
            replay = plan_replay(self.path, self.options, Campaign(self.folder), self.order_ns)
        except SeveralCarriersError as error:
            return _Report("split", list(starmap(self._on_carrier, enumerate(error.carriers_hz))))
        except Exception as error:
            return self.refusal(error)
        if replay.set_aside:
            return _Report("set aside", replay.header.name)
        source_id = str(replay.header.source_id)
        return _Report("earlier", source_id) if source_id in self.done else replay

    def refusal(self, error: Exception) -> _Report:
        is_named = isinstance(error, SounderError | OSError) and not isinstance(
            error, CorrelatorError
        )
        return _Report("refused", ("" if is_named else f"{self.path}: ") + describe_error(error))

    def _on_carrier(self, number: int, carrier_hz: float) -> "_Job":
        reading = replace(self.options.reading, carrier_hz=carrier_hz)
        options = replace(self.options, reading=reading)
        return replace(self, options=options, order_ns=self.order_ns + number)


def _work(job: _Job) -> _Report:
    """Correlate one recording into a hidden outbox. If it is killed, it can simply run again."""
    with threadpool_limits(1):
        replay = job.plan()
        if not isinstance(replay, Replay):
            return replay
        correlator = replay.setup.correlator_for(replay.header, job.folder)
        header = replay.header.model_copy(update={"shape": correlator.shape})
        outbox = Outbox.create(Campaign(job.folder).outbox, header, hidden=True)
        try:
            replay.play(Pipeline(correlator, outbox, None))
        except BaseException as error:
            outbox.delete()
            if isinstance(error, CorrelatorError):
                return job.refusal(error)
            raise
        outbox.release()
        return _Report("correlated", str(outbox.path))


def replay_all(
    session: Session,
    paths: list[Path],
    options: ReplayOptions,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    realtime: bool = False,
) -> Outcome:
    """Replay each recording that the campaign does not hold yet. A bad one stops no other."""
    stored = {each.header.source_id: each.result for each in session.campaign.read()}
    folder, first_ns, done = session.campaign.folder, time.time_ns(), frozenset(stored)
    remote = scheduler or (jobs > 1 and len(paths) > 1)
    if remote:
        paths, folder = [path.absolute() for path in paths], folder.absolute()
    work = [
        _Job(path, replace(options, reading=reading), folder, first_ns + i * _ORDER_STEP_NS, done)
        for i, (path, reading) in enumerate(join_channel_sets(paths, options.reading))
    ]
    outcome = Outcome()
    while work:
        reports = _elsewhere(work, jobs, scheduler) if remote else _here(session, work, realtime)
        work = []
        for kind, value in reports:
            if kind == "refused":
                outcome.refusals.append(value)
            elif kind == "earlier":
                log.info("%s is in the campaign already", stored[value]["name"])
                outcome.earlier.append(stored[value])
            elif kind == "set aside":
                log.info("a take of %s is left out, as `sounder edit` was told", value)
            elif kind == "split":
                log.info("%s has %d carriers: each is a location", value[0].path, len(value))
                work += value
            elif outbox := Outbox.adopt(Path(value)):
                outbox.reveal()
                session.sender.add(outbox)
    return outcome


def _here(session: Session, work: list[_Job], realtime: bool) -> Iterator[_Report]:
    for job in work:
        replay = job.plan()
        if not isinstance(replay, Replay):
            yield replay
            continue
        try:
            with session.measuring(replay.header, replay.setup, None) as pipeline:
                replay.play(pipeline, realtime)
        except CorrelatorError as error:
            yield job.refusal(error)


def _elsewhere(work: list[_Job], jobs: int, scheduler: str | None) -> Iterator[_Report]:
    with _cluster(scheduler) if scheduler else _processes(min(jobs, len(work))) as executor:
        for future in futures.as_completed([executor.submit(_work, job) for job in work]):
            try:
                yield future.result()
            except (SounderError, OSError):
                raise
            except Exception as error:
                raise SounderError(
                    f"a worker failed ({error!r}); run the command again to resume, and check that "
                    "all workers have this release and see the same folders"
                ) from None


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _processes(count: int) -> Iterator[futures.Executor]:
    context = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(count, context, _start_worker)
    try:
        yield pool
    except BaseException:
        for child in multiprocessing.active_children():
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[futures.Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise SounderError('--scheduler needs Dask; run pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise SounderError(f"no Dask scheduler answers at {address} ({error}); check it") from None
    with client:
        yield client.get_executor(pure=False)
