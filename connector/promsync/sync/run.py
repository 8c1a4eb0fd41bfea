"""One run of one job: read, score, and bring every sink into line."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from promsync.errors import InputError, ServerError, StoppedError
from promsync.exchange import Batch, Delivery, Parcel, Receipt, chunks, response_key
from promsync.sync import history
from promsync.sync.history import Summary
from promsync.sync.ledger import EMPTY, NOTHING, Holding, Ledger
from promsync.sync.protocols import Sink, Source
from promsync.sync.state import job_lock, open_state

log = logging.getLogger(__name__)
# Losing more than both of these at once is more likely a fault than a clean-up.
_MASS_COUNT, _MASS_SHARE = 10, 0.1


@dataclass(frozen=True)
class Job:
    name: str
    state: Path
    source: Source
    sinks: Sequence[Sink]
    instruments: Sequence[str]
    settings: str
    """Everything configured that could change what a sink should hold."""
    full_every: timedelta | None
    vet_sink: Callable[[Sink], None] | None = None
    """Called until the job has had a good run, before anything is written."""


@dataclass(frozen=True)
class RunOptions:
    full: bool = False
    dry_run: bool = False
    allow_mass_retraction: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    on_progress: Callable[[int, int | None], None] = lambda _done, _total: None
    on_change: Callable[[str, str, str], None] = lambda _sink, _action, _response: None


def run_job(job: Job, options: RunOptions) -> Summary:
    """Failures are reported in the summary, so that one job's does not stop the next."""
    summary = Summary(job.name, sinks={sink.name: Counter() for sink in job.sinks})
    with _reported(summary), _locked(job, options), open_state(job.state, scratch=options.dry_run) as (db, key):
        run = history.start_run(db, job.name)
        with _reported(summary):
            _Run(job, options, Ledger(db, key, job.name, job.instruments), summary).execute()
        summary.held = history.count_held(db, job.name)
        if summary.outcome == "ok" and summary.held:
            summary.outcome = "held"
        history.finish_run(db, run, summary)
    return summary


@contextmanager
def _locked(job: Job, options: RunOptions) -> Iterator[None]:
    if options.dry_run:
        yield
    else:
        with job_lock(job.state, job.name):
            yield


@contextmanager
def _reported(summary: Summary) -> Iterator[None]:
    try:
        yield
    except (InputError, ServerError, StoppedError) as error:
        summary.outcome = (
            "failed" if isinstance(error, ServerError) else "refused" if isinstance(error, InputError) else "stopped"
        )
        if str(error) not in summary.errors:  # One server may be both the source and a sink.
            summary.errors.append(str(error))
            log.error("%s: %s", summary.job, error, extra={"job": summary.job})


class _Run:
    def __init__(self, job: Job, options: RunOptions, ledger: Ledger, summary: Summary) -> None:
        self._job, self._options, self._ledger, self._summary = job, options, ledger, summary
        self._source = job.source
        self._down: set[str] = set()
        self._faults: dict[str, str] = {}
        self._dispossessed: list[tuple[Sink, Parcel]] = []
        """Written before, and now without a patient. These count as vanished."""

    def execute(self) -> None:
        job, source, ledger = self._job, self._source, self._ledger
        started = datetime.now(UTC)
        source.open()
        ledger.all_private = source.private_records
        for sink in job.sinks:
            with self._guarding(sink):
                sink.open()
        position = ledger.position()
        if position.source not in (None, source.id):
            raise InputError(
                f"this job has read {position.source}, and now reads {source.id}. If they are the same project, "
                f'set id = "{position.source}" under its source. If not, give the job a new name'
            )
        if job.vet_sink and position.full_at is None:
            for sink in self._working():
                with self._guarding(sink):
                    job.vet_sink(sink)
        settings = ledger.key.digest(f"{job.settings}\n{source.settings}".encode())
        age = started - datetime.fromisoformat(position.full_at) if position.full_at else timedelta.max
        due = job.full_every is not None and not timedelta() <= age < job.full_every
        full = self._options.full or due or position.settings != settings or any(sink.is_new() for sink in job.sinks)
        self._summary.full = full
        if full:
            ledger.begin_full(source.id, [sink.name for sink in job.sinks])
            for sink in self._working():
                with self._guarding(sink):
                    ledger.adopt(sink.name, sink.inventory())
        known, done = position.known_at_stop or ledger.count_records(), 0
        for batch in source.read(None if full else position.cursor, [] if full else ledger.records_to_retry()):
            self._take(batch)
            done += len(batch.records) if batch.total else len(batch.responses)
            self._options.on_progress(done, batch.total)
        try:
            self._retract_vanished(full or source.read_everything, known)
        finally:
            for sink in self._working() if not self._options.dry_run else ():
                with self._guarding(sink):
                    sink.finish()
        if not self._down:
            ledger.advance(settings, source.cursor, started if full else None)
        for sink in job.sinks:
            self._judge(sink)

    def _judge(self, sink: Sink) -> None:
        """Refused responses are safely held. But until the server takes some other one, it needs looking at."""
        if any(self._summary.sinks[sink.name][action] for action in ("created", "updated", "retracted")):
            self._ledger.isolate_refusals(sink.name)
        elif reason := self._faults.get(sink.name):
            with _reported(self._summary):
                raise ServerError(reason)

    def _take(self, batch: Batch, only_new: bool = False) -> None:
        if self._options.stop.is_set():
            raise StoppedError
        keyed = {response_key(self._source.id, response): response for response in batch.responses}
        seen = self._ledger.seen(keyed) if only_new else ()
        deliveries = [Delivery.of(key, response) for key, response in keyed.items() if key not in seen]
        self._ledger.note(deliveries, batch.records)
        for delivery in deliveries:
            response = keyed[delivery.key]
            self._summary.scored += delivery.result is not None
            self._summary.skipped += response.withdrawn not in ("", "blank")
            if response.problem:
                self._log_held(delivery, response.problem)
        self._deliver(deliveries)
        self._ledger.tidy(delivery.key for delivery in deliveries if delivery.result is None)

    def _deliver(self, deliveries: list[Delivery]) -> None:
        deliveries = [delivery for delivery in deliveries if delivery.instrument]
        for sink in self._working() if deliveries else ():
            with self._guarding(sink):
                self._reconcile(sink, sink.prepare(deliveries))

    def _reconcile(self, sink: Sink, parcels: list[Parcel]) -> None:
        """Send on what the sink does not hold yet. A full run has the sink check everything."""
        holdings = self._ledger.holdings(sink.name, (parcel.delivery.key for parcel in parcels))
        due: list[Parcel] = []
        settled: dict[str, Holding] = {}
        for parcel in parcels:
            holding = holdings.get(parcel.delivery.key, EMPTY)
            parcel.was_held = bool(holding.hold)
            if parcel.hold:
                self._log_held(parcel.delivery, parcel.hold)
            if parcel.hold and holding.digest != NOTHING:
                self._dispossessed.append((sink, parcel))
                settled[parcel.delivery.key] = Holding(holding.digest, parcel.hold, retry=True)
            elif self._summary.full or parcel.stale or holding.digest != self._digest(parcel):
                due.append(parcel)
            elif holding.hold != parcel.hold:
                settled[parcel.delivery.key] = Holding(holding.digest, parcel.hold, parcel.may_pass)
            elif parcel.content:
                self._summary.sinks[sink.name]["unchanged"] += 1
        self._ledger.record(sink.name, settled)
        self._write(sink, due, holdings)

    def _write(self, sink: Sink, parcels: list[Parcel], before: dict[str, Holding]) -> None:
        if not parcels:
            return
        # Written ahead: after a crash the sink might hold anything, and the next run must look.
        ahead = {}
        for parcel in parcels:
            holding = before.get(parcel.delivery.key, EMPTY)
            if parcel.content or holding.digest != NOTHING:
                ahead[parcel.delivery.key] = Holding(None, holding.hold, isolated=holding.isolated)
        self._ledger.record(sink.name, ahead)
        confirmed: dict[str, Holding] = {}
        try:
            for receipt in sink.write(parcels, self._options.dry_run):
                key = receipt.parcel.delivery.key
                confirmed[key] = self._book(sink, receipt, before.get(key, EMPTY).isolated)
        finally:
            self._ledger.record(sink.name, confirmed)

    def _book(self, sink: Sink, receipt: Receipt, isolated: bool) -> Holding:
        parcel = receipt.parcel
        if receipt.action != "unchanged" or parcel.content:
            self._summary.sinks[sink.name][receipt.action] += 1
        if receipt.action == "held":
            self._log_held(parcel.delivery, receipt.reason)
            if receipt.server_fault and not isolated:
                self._faults[sink.name] = receipt.reason
            return Holding(None, receipt.reason, isolated=isolated)
        if receipt.action != "unchanged" and self._options.dry_run:
            self._options.on_change(sink.name, receipt.action, self._label(parcel.delivery))
        return Holding(self._digest(parcel), parcel.hold, parcel.may_pass)

    def _retract_vanished(self, everything: bool, known: int) -> None:
        suspects = dict.fromkeys(record for _, record, _ in self._ledger.unseen(everything) if record)
        for batch in self._source.reread(list(suspects)):
            self._take(batch, only_new=True)
        vanished = self._ledger.unseen(everything)
        lost = {record or key for key, record, instrument in vanished if instrument}
        lost.update(p.delivery.response.record for _, p in self._dispossessed if p.delivery.response)
        if len(lost) > max(_MASS_COUNT, _MASS_SHARE * known) and not self._options.allow_mass_retraction:
            self._ledger.stop_at(known)
            raise InputError(
                f"{len(lost)} of {known} records have vanished or lost their patient, as when a token loses rights "
                "or an event is renamed. "
                "Their scores were left as they are. If this is right, run `promsync sync --allow-mass-retraction`"
            )
        for chunk in chunks(vanished, 200):
            self._deliver([Delivery(key, instrument) for key, _, instrument in chunk])
            self._ledger.tidy((key for key, _, _ in chunk), vanished=True)
        for sink in self._working():
            with self._guarding(sink):
                for parcels in chunks((parcel for owner, parcel in self._dispossessed if owner is sink), 200):
                    self._write(sink, parcels, self._ledger.holdings(sink.name, (p.delivery.key for p in parcels)))

    def _digest(self, parcel: Parcel) -> bytes:
        return NOTHING if parcel.content is None else self._ledger.key.digest(parcel.content)

    def _working(self) -> list[Sink]:
        return [sink for sink in self._job.sinks if sink.name not in self._down]

    @contextmanager
    def _guarding(self, sink: Sink) -> Iterator[None]:
        """A sink that fails sits out the rest of the run. The cursor then stays, so it misses nothing."""
        try:
            yield
        except ServerError:
            self._down.add(sink.name)
            with _reported(self._summary):
                raise

    def _label(self, delivery: Delivery) -> str:
        response = delivery.response
        mask = history.masked(self._ledger.key.hide(delivery.key))
        if response is None:
            return f"{mask} {delivery.instrument}"
        record = mask if self._ledger.is_private(response) else response.record
        return " ".join(filter(None, (record, response.event, response.instance, delivery.instrument)))

    def _log_held(self, delivery: Delivery, reason: str) -> None:
        label = self._label(delivery)
        log.warning("%s: held %s: %s", self._job.name, label, reason, extra={"job": self._job.name, "response": label})
