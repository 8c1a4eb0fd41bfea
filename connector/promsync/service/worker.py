"""One thread for each job, which runs it on its schedule and when it is triggered."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

from promsync.config.model import Config
from promsync.errors import PromsyncError
from promsync.jobs.build import build_job
from promsync.redcap.mapping import Mapping
from promsync.sync.history import Summary
from promsync.sync.run import RunOptions, run_job

log = logging.getLogger(__name__)
# A run starts once triggers have paused this long, so a burst becomes one run. A steady stream cannot put it off.
_QUIET_SECONDS, _LONGEST_DELAY = 0.2, 1.0
_RETRY_SECONDS = 30.0
_GRACE = timedelta(minutes=1)


class Worker(threading.Thread):
    def __init__(
        self,
        config: Config,
        job: str,
        mappings: Sequence[Mapping],
        stop: threading.Event,
        on_run: Callable[[Summary, float], None],
    ) -> None:
        super().__init__(name=job, daemon=True)
        self.job, self.every, self.mappings = job, config.jobs[job].every, mappings
        self._config, self._stopping, self._on_run = config, stop, on_run
        self._triggered = threading.Event()
        self.last: Summary | None = None
        self.last_run: datetime | None = None
        self.last_success: datetime | None = None
        self.next_run: datetime | None = None
        """None while it is running."""

    def trigger(self) -> None:
        self._triggered.set()

    @property
    def is_ready(self) -> bool:
        """Held responses are no failure. One missed run is forgiven."""
        return self.last_success is not None and datetime.now(UTC) - self.last_success <= 2 * self.every + min(
            self.every, _GRACE
        )

    def run(self) -> None:
        failures = 0
        while not self._stopping.is_set():
            # Cleared before the run reads anything, so a trigger that comes during it leads to another.
            self._triggered.clear()
            self.next_run, started = None, time.monotonic()
            self.last = summary = self._run_once()
            self.last_run = datetime.now(UTC)
            succeeded = summary.outcome in ("ok", "held")
            failures = 0 if succeeded else min(failures + 1, 10)
            if succeeded:
                self.last_success = self.last_run
            self._on_run(summary, time.monotonic() - started)
            log.info("%s", summary.describe(), extra={"job": self.job, "summary": summary})
            wait = (
                min(self.every.total_seconds(), _RETRY_SECONDS * 2 ** (failures - 1))
                if failures
                else self.every.total_seconds()
            )
            self.next_run = self.last_run + timedelta(seconds=wait)
            if not self._stopping.is_set() and self._triggered.wait(wait):
                self._let_burst_end()

    def _let_burst_end(self) -> None:
        deadline = time.monotonic() + _LONGEST_DELAY
        while self._triggered.is_set() and time.monotonic() < deadline:
            self._triggered.clear()
            self._stopping.wait(_QUIET_SECONDS)

    def _run_once(self) -> Summary:
        try:
            with build_job(self._config, self.job, self.mappings, self._stopping) as job:
                return run_job(job, RunOptions(stop=self._stopping))
        except Exception as error:  # Whatever went wrong, the next run must still come.
            # The text of an error that is not ours might hold an answer or a secret.
            reason = (
                str(error)
                if isinstance(error, PromsyncError)
                else f"promsync itself failed ({type(error).__name__}); please report it"
            )
            log.error("%s: %s", self.job, reason, extra={"job": self.job})
            return Summary(self.job, "failed", errors=[reason])
