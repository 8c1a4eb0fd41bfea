"""Synthetic responses and projects, and ways to read what a sink holds."""

import csv
from functools import cache

from tests.support.cli import MRN_SYSTEM, run
from tests.support.redcap import field, metadata_from_csv

BASE = "https://promsync.example/fhir"


@cache
def _exported(*names):
    return run("instruments", "to-redcap", *names).out


def project(*names):
    """The dictionary of a project with an enrolment form, and these instruments as to-redcap gives them."""
    return [field("record_id", "enrolment"), field("mrn", "enrolment"), *metadata_from_csv(_exported(*names))[1:]]


def form(name, answers, status=2, date="2026-03-02"):
    prefix = name.replace("-", "_")
    return {f"{prefix}_{key}": value for key, value in (answers | {"complete": status, "date": date}).items()}


def extent(value):
    """Voils answers whose score is `value`: the mean of 6 − extent_2, extent_3 and extent_5."""
    return {"extent_2": 6 - value, "extent_3": value, "extent_5": value}


def voils(value, **more):
    return form("voils", extent(value), **more)


def response(name, answers, key="r1", **more):
    def element(link_id, value):
        if isinstance(value, dict):
            return value
        if isinstance(value, bool):
            return {"valueBoolean": value}
        return {"valueInteger": value} if link_id == "mmse" else {"valueCoding": {"code": str(value)}}

    items = [{"linkId": key, "answer": [element(key, value)]} for key, value in answers.items() if value is not None]
    resource = {"resourceType": "QuestionnaireResponse", "id": key, "questionnaire": f"{BASE}/Questionnaire/{name}"}
    resource |= {"status": "completed", "subject": {"reference": "Patient/p1"}, "authored": "2026-03-02", "item": items}
    return {key: value for key, value in (resource | more).items() if value not in (None, [])}


def patient(number, **more):
    identifier = [{"system": MRN_SYSTEM, "value": mrn(number)}]
    return {"resourceType": "Patient", "id": f"p{number}", "identifier": identifier} | more


def mrn(number):
    return f"MRN-77{number:04}"


def enrol(redcap, fhir, count, start=1):
    """Records whose Voils score is 2, each with its Patient."""
    for number in range(start, start + count):
        redcap.save(str(number), {"mrn": mrn(number), **voils(2)})
        if fhir:
            fhir.put(patient(number))


def coded(resources, code):
    return [r for r in resources if any(coding["code"] == code for coding in r["code"]["coding"])]


def live(server, code="voils-extent"):
    """(patient, value) for each Observation of the code that is not voided."""
    standing = [o for o in coded(server.all("Observation"), code) if o["status"] != "entered-in-error"]
    pairs = [
        (o["subject"].get("reference", "").split("/")[-1], o.get("valueQuantity", {}).get("value")) for o in standing
    ]
    return sorted(pairs, key=str)


def write_csv(path, rows, **dialect):
    header = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, header, **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_csv(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
