"""Memory and time as the data grow."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.measure import PROMSYNC, Cost, Row, best_times, once
from tests.support.cli import Site
from tests.support.simulation import save, simulate


def _flat(work: str, small: Cost, large: Cost) -> Iterator[Row]:
    growth = large.seconds / small.seconds / 10
    yield Row(
        work, "under 200 MB", f"{large.megabytes:.0f} MB ({small.megabytes:.0f} MB at 100,000)", large.megabytes < 200
    )
    measured = f"{growth:.2f}× ({large.seconds:.0f} s against {small.seconds:.1f} s)"
    yield Row(work, "time per response within 1.3× that at 100,000", measured, growth <= 1.3)


def million_score(folder: Path) -> Iterator[Row]:
    costs = [
        once(*PROMSYNC, "score", inputs.ndjson(folder, count), "--format", "json") for count in (100_000, 1_000_000)
    ]
    yield from _flat("1,000,000 responses through `score`", *costs)


def million_sync(folder: Path) -> Iterator[Row]:
    costs = []
    for count in (100_000, 1_000_000):
        (home := folder / "site").mkdir()
        source = {"type": "file", "path": str(inputs.ndjson(folder, count))}
        costs.append(
            once(
                *PROMSYNC, "sync", "--config", Site(home, source, [{"type": "file", "path": "out"}], ["basqid"]).config
            )
        )
        shutil.rmtree(home)
    yield from _flat("1,000,000 responses through a file `sync`", *costs)


def analysis(folder: Path) -> Iterator[Row]:
    generator = np.random.default_rng(1)
    slopes, steps = (
        generator.uniform(0.6, 2, 163),
        np.array([-1.8, -0.6, 0.6, 1.8]) + generator.uniform(-0.5, 0.5, (163, 1)),
    )
    paths = [save(folder / f"{people}.csv", simulate(people, slopes, steps, missing=0.03)) for people in (407, 4070)]
    small, large = best_times(*([*PROMSYNC, "analyze", path, "--format", "json"] for path in paths), rounds=2)
    measured = f"{large / small:.1f}× ({large:.1f} s against {small:.1f} s)"
    yield Row(
        "Analyse 163 items, from 407 and from 4,070 people", "at most 10× the time", measured, large <= 10 * small
    )
