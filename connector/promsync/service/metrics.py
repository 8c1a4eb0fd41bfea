"""Prometheus metrics. Their labels are names from the config, never data."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from promsync.sync.history import Summary


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self.triggers = Counter("promsync_triggers", "Triggers accepted", ["job"], registry=registry)
        self.ready = Gauge("promsync_ready", "1 if the job has succeeded in time", ["job"], registry=registry)
        self._runs = Counter("promsync_runs", "Runs, by outcome", ["job", "outcome"], registry=registry)
        self._seconds = Histogram(
            "promsync_run_seconds", "Length of a run", ["job"], buckets=(0.5, 2, 10, 60, 600, 3600), registry=registry
        )
        self._responses = Counter(
            "promsync_responses", "Responses, by what a sink did", ["job", "sink", "action"], registry=registry
        )
        self._held = Gauge("promsync_held_responses", "Responses held now", ["job"], registry=registry)
        self._success = Gauge(
            "promsync_last_success_timestamp_seconds", "End of the last good run", ["job"], registry=registry
        )

    def record(self, summary: Summary, seconds: float) -> None:
        job = summary.job
        self._runs.labels(job, summary.outcome).inc()
        self._seconds.labels(job).observe(seconds)
        for sink, counts in summary.sinks.items():
            for action, count in counts.items():
                self._responses.labels(job, sink, action).inc(count)
        if summary.outcome in ("ok", "held"):
            self._held.labels(job).set(summary.held)
            self._success.labels(job).set_to_current_time()
