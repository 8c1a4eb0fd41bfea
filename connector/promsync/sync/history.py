"""Past runs and held responses, as `status` and the status page show them."""

import sqlite3
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, get_args

import orjson

from promsync.exchange import Action
from promsync.sync.state import Key, is_sealed, open_state

Outcome = Literal["ok", "held", "failed", "refused", "stopped"]
_RUNS_KEPT = 200
_HELD = """
    SELECT key, record, event, instance, instrument, '', problem FROM responses INDEXED BY invalid_responses
    WHERE job = :job AND problem != ''
    UNION ALL
    SELECT key, record, event, instance, instrument, sink, hold
    FROM holdings INDEXED BY unsettled_holdings CROSS JOIN responses USING (job, key)
    WHERE job = :job AND (digest IS NULL OR hold != '') AND hold != ''"""


@dataclass
class Summary:
    job: str
    outcome: Outcome = "ok"
    full: bool = False
    scored: int = 0
    skipped: int = 0
    """Unfinished or voided."""
    held: int = 0
    """All that the job holds now, from this run or an earlier one."""
    sinks: dict[str, Counter[str]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)

    def describe(self) -> str:
        state = {"ok": "done", "held": "done", "refused": "not done"}.get(self.outcome, self.outcome)
        sinks = "".join(f" {name}: {describe_counts(counts)}." for name, counts in self.sinks.items())
        skipped = f", {self.skipped} unfinished or voided" if self.skipped else ""
        held = f" {self.held} held: `promsync status` says why." if self.held else ""
        return f"{self.job}: {state}. {self.scored} scored{skipped}.{sinks}{held}"


def describe_counts(counts: Mapping[str, int]) -> str:
    return (
        ", ".join(f"{counts[action]} {action}" for action in get_args(Action) if counts.get(action))
        or "nothing written"
    )


def masked(hidden_key: str) -> str:
    """Stands for a record whose id identifies a patient."""
    return f"#{hidden_key[:8]}"


def start_run(db: sqlite3.Connection, job: str) -> int | None:
    with db:
        # We hold the job's lock, so any run that is still open has died.
        db.execute("UPDATE runs SET outcome = 'interrupted' WHERE job = ? AND outcome = 'running'", (job,))
        latest = "SELECT id FROM runs WHERE job = :job ORDER BY id DESC LIMIT :kept"
        db.execute(f"DELETE FROM runs WHERE job = :job AND id NOT IN ({latest})", {"job": job, "kept": _RUNS_KEPT})
        return db.execute("INSERT INTO runs VALUES (NULL, ?, ?, NULL, 'running', '{}')", (job, _now())).lastrowid


def finish_run(db: sqlite3.Connection, run: int | None, summary: Summary) -> None:
    counts = {name: value for name, value in vars(summary).items() if name not in ("job", "outcome")}
    with db:
        db.execute(
            "UPDATE runs SET finished = ?, outcome = ?, summary = ? WHERE id = ?",
            (_now(), summary.outcome, orjson.dumps(counts).decode(), run),
        )


def count_held(db: sqlite3.Connection, job: str) -> int:
    return int(db.execute(f"SELECT count(DISTINCT key) FROM ({_HELD})", {"job": job}).fetchone()[0])


def read_status(path: Path, job: str, *, runs: int, reveal: bool, most_held: int = -1) -> dict[str, Any]:
    """With `reveal`, record ids are shown even where they identify patients."""
    if not path.exists():
        return {"job": job, "runs": [], "held_count": 0, "held": []}
    with open_state(path) as (db, key):
        past = db.execute(
            "SELECT started, finished, outcome, summary FROM runs WHERE job = ? ORDER BY id DESC LIMIT ?", (job, runs)
        )
        held = db.execute(f"{_HELD} ORDER BY 2, 3, 4, 5 LIMIT :most", {"job": job, "most": most_held})
        return {
            "job": job,
            "runs": [
                {"started": row[0], "finished": row[1], "outcome": row[2], **orjson.loads(row[3])} for row in past
            ],
            "held_count": count_held(db, job),
            "held": [_held(key, reveal, *row) for row in held],
        }


def _held(key: Key, reveal: bool, response: str, record: str, *details: str) -> dict[str, str | None]:
    shown = key.unseal(record) if reveal or not is_sealed(record) else ""
    named = dict(zip(("event", "instance", "instrument", "sink", "reason"), details, strict=True))
    return {
        "response": shown or masked(response),
        "reference": masked(response),
        **{k: v or None for k, v in named.items()},
    }


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
