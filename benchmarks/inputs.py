"""Seeded, synthetic BASQID responses. Each item is skipped one time in fifty."""

import csv
import random
from collections.abc import Iterator
from pathlib import Path

import orjson

from promsync.files import catalog
from promsync.instruments.plan import BLANK, Answer
from promsync.scoring.tree import response_items

PLAN = catalog.load("basqid").plan


def _answers(count: int) -> Iterator[tuple[int, str, list[Answer]]]:
    generator = random.Random(1)
    for number in range(count):
        answers = [
            generator.choice(i.options) if i.options and generator.random() > 0.02 else BLANK for i in PLAN.items
        ]
        yield number, f"2026-{generator.randint(1, 12):02}-{generator.randint(1, 28):02}", answers


def ndjson(folder: Path, count: int) -> Path:
    """With no question text, which would only make the parsers that we are compared with slower."""
    if not (path := folder / f"{count}.ndjson").exists():
        with path.open("wb") as file:
            for number, day, answers in _answers(count):
                resource = {
                    "resourceType": "QuestionnaireResponse",
                    "id": f"r{number}",
                    "questionnaire": PLAN.canonical,
                }
                resource |= {"status": "completed", "subject": {"reference": f"Patient/p{number}"}}
                resource |= {"authored": f"{day}T09:30:00Z", "item": response_items(PLAN.tree, answers)}
                file.write(orjson.dumps(resource) + b"\n")
    return path


def export(folder: Path, count: int) -> Path:
    with (path := folder / f"{count}.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["record_id", "basqid_date", *(f"basqid_{item.link_id}" for item in PLAN.items), "basqid_complete"]
        )
        writer.writerows(
            [number, day, *(answer.code for answer in answers), 2] for number, day, answers in _answers(count)
        )
    return path
