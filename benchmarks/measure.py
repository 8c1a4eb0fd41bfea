"""Timing whole processes, start-up included, and the rows of the table."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

PROMSYNC = [sys.executable, "-m", "promsync"]
# Python's defaults, as users have them. Unbuffered output would slow the floors more than it slows us.
_ENVIRONMENT = {k: v for k, v in os.environ.items() if k not in ("PYTHONUNBUFFERED", "PYTHONDONTWRITEBYTECODE")}
# Linux counts a parent's memory in its child's peak, so a small process stands between.
_LAUNCHER = """
import json, os, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(json.dumps([time.perf_counter() - started, usage.ru_maxrss / 1000, status]))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


@dataclass(frozen=True)
class Row:
    work: str
    target: str
    measured: str
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        return f"| {self.work} | {self.target} | {self.measured} | {verdict} |"


def once(*command: object) -> Cost:
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *map(str, command)],
        capture_output=True,
        text=True,
        check=True,
        env=_ENVIRONMENT,
    )
    seconds, megabytes, status = json.loads(done.stdout)
    if status:
        raise RuntimeError(f"{command} failed: {done.stderr[-2000:]}")
    return Cost(seconds, megabytes)


def best_times(*commands: list[object], rounds: int = 5) -> list[float]:
    """In turns, so that a slow spell of the machine falls on all of them."""
    times = [[once(*command).seconds for command in commands] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def ratio(work: str, target: str, ours: float, floor: float, most: float) -> Row:
    return Row(
        work,
        f"at most {most:g}× {target}",
        f"{ours / floor:.2f}× ({ours:.2f} s against {floor:.2f} s)",
        ours / floor <= most,
    )
