"""Scoring files, beside the parsers alone and beside other engines."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pytest

import promsync
from benchmarks import inputs
from benchmarks.measure import PROMSYNC, Row, best_times, ratio
from tests.support.cli import reference_data
from tests.support.peers import node

COUNT = 100_000
FLOORS = [sys.executable, Path(__file__).with_name("floors.py")]


def _lean(pattern: str, size: int) -> str:
    """No check, no gating, no rounding, and one pass over the items."""
    values = f"item.where(linkId.matches('^q({pattern})$')).answer.valueCoding.code.select(toInteger())"
    return f"defineVariable('v', {values}).select(iif(%v.count() >= {size - 1}, %v.avg() * 25, {{}}))"


def ndjson(folder: Path) -> Iterator[Row]:
    path, work = inputs.ndjson(folder, COUNT), "Score 100,000 BASQID responses from NDJSON"
    ours, floor = best_times([*PROMSYNC, "score", path, "--format", "json"], [*FLOORS, "parse_json", path])
    with path.open() as file:
        responses = [json.loads(line) for line in islice(file, 5000)]
    expressions = {
        "life_satisfaction": _lean("[1-8]", 8),
        "positive_qol": _lean("9|1[0-4]", 6),
        "total": _lean("[0-9]+", 14),
    }
    peer = node("evaluate.mjs", {"questionnaire": {}, "expressions": expressions, "responses": responses})
    instrument = promsync.load_instrument("basqid")
    for response, theirs in zip(responses, peer["scores"], strict=True):
        assert theirs["total"] == pytest.approx(instrument.score(response).scores["total"], abs=0.006)
    rate, their_rate = COUNT / ours, len(responses) / peer["seconds"]
    measured = f"{rate / their_rate:.1f}× ({rate:,.0f} a second against {their_rate:,.0f})"
    yield Row(work, "at least 10× the speed of fhirpath.js", measured, rate >= 10 * their_rate)
    yield ratio(work, "`json` only parsing it", ours, floor, 2)


def fhir(folder: Path) -> Iterator[Row]:
    path, sample = inputs.ndjson(folder, COUNT), folder / "sample.ndjson"
    sample.write_bytes(
        subprocess.check_output(
            [*PROMSYNC, "score", inputs.ndjson(folder, 1), "--format", "fhir"], stderr=subprocess.DEVNULL
        )
    )
    ours, floor = best_times(
        [*PROMSYNC, "score", path, "--format", "fhir"], [*FLOORS, "parse_and_serialise", path, sample]
    )
    yield ratio("The same, to FHIR NDJSON", "orjson parsing and serialising", ours, floor, 3)


def csv(folder: Path) -> Iterator[Row]:
    path, work = inputs.export(folder, COUNT), "Score a 100,000-row REDCap CSV"
    ours, floor, script = best_times(
        [*PROMSYNC, "score", path, "--format", "csv"], [*FLOORS, "rewrite_csv", path], [*FLOORS, "pandas_script", path]
    )
    yield ratio(work, "`csv` reading and rewriting it", ours, floor, 3)
    yield Row(work, "beside a pandas script", f"{ours / script:.2f}× ({ours:.2f} s against {script:.2f} s)")


def phq9(_folder: Path) -> Iterator[Row]:
    work, target = "Score the LHC-Forms PHQ-9, by its own expressions", "at least 10× the speed of LHC-Forms"
    try:
        form = reference_data("fhir/lforms/phq9.json")
    except pytest.skip.Exception as reason:
        yield Row(work, target, f"not measured: {reason}")
        return
    response = json.loads(reference_data("fhir/us-core/QuestionnaireResponse-phq-9-example.json").read_text("utf-8"))
    peer = node("fill.mjs", {"questionnaire": json.loads(form.read_text("utf-8")), "responses": [response] * 20})
    instrument, started = promsync.load_instrument(form), time.perf_counter()
    assert all(instrument.score(response).scores == {"/44261-6": 12} for _ in range(200))
    ours, theirs = (time.perf_counter() - started) / 200, statistics.median(peer["seconds"])
    yield Row(
        work, target, f"{theirs / ours:.0f}× ({1000 * ours:.1f} ms against {1000 * theirs:.0f} ms)", theirs >= 10 * ours
    )


def start_up(_folder: Path) -> Iterator[Row]:
    trace = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "promsync", "--help"], capture_output=True, text=True
    )
    heavy = {line.split("|")[-1].strip() for line in trace.stderr.splitlines()} & {"fhir.resources", "numpy"}
    (seconds,) = best_times([*PROMSYNC, "--help"])
    yield Row(
        "`promsync --help`",
        "imports neither fhir.resources nor NumPy",
        f"imports {', '.join(heavy) or 'neither'}; {seconds:.2f} s",
        not heavy,
    )
