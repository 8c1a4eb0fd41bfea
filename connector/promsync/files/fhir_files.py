"""QuestionnaireResponses on disk: one resource, a Bundle, an array, or NDJSON."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from promsync.errors import InputError
from promsync.fhir.parsing import parse_resource
from promsync.fhir.responses import ResponseReader, identifier_value
from promsync.files.catalog import shipped_names
from promsync.files.documents import Broken, json_values
from promsync.files.options import ReadOptions
from promsync.files.survey import Seen, Survey
from promsync.files.text import TextFile, unknown_encoding
from promsync.instruments.extensions import BASE, Json
from promsync.instruments.plan import Plan
from promsync.scoring.values import Response

_KIND = "QuestionnaireResponse"


def holds_fhir(file: TextFile) -> bool:
    first = next((value for _, value in json_values(file) if isinstance(value, dict)), None)
    return "resourceType" in first if first is not None else '"resourceType"' in file.start()


class FhirFile:
    def __init__(self, file: TextFile, plans: Sequence[Plan], options: ReadOptions) -> None:
        self._file, self._options, self._plans = file, options, plans
        self._reader = ResponseReader(
            plans, options.also_score, chosen=options.chosen and not options.for_sync, strict=not options.for_sync
        )
        # A built-in instrument that the user did not ask for is passed over, and is no error.
        self._passed_over = {f"{BASE}/Questionnaire/{name}" for name in shipped_names()} - {plan.url for plan in plans}

    def plans(self) -> Sequence[Plan]:
        """The instruments in the file. Unless the user chose them, this takes a pass over it."""
        if self._options.chosen:
            return self._plans
        names = {
            str(resource.get("questionnaire")).partition("|")[0]
            for _, resource in self._resources()
            if isinstance(resource, dict)
        }
        return [plan for plan in self._plans if plan.url in names]

    def responses(self) -> Iterator[Response]:
        repeated = None
        if self._options.for_sync:
            ids = ((_id(resource), "", "") for _, resource in self._resources() if isinstance(resource, dict))
            with closing(Survey(ids)) as survey:
                repeated = survey.repeated
        return self._read(repeated)

    def _read(self, repeated: set[str] | None) -> Iterator[Response]:
        name, system, found = self._file.path.name, self._options.patient_system, 0
        seen = Seen()
        for found, (line, resource) in enumerate(self._resources(), 1):
            if isinstance(resource, Broken):
                place = f"line {line}" if line else f"entry {found}"
                yield Response(None, place, problem=f"{name}: {place} {resource.reason}; correct it or export again")
                continue
            record = _id(resource)
            response = self._reader.read(resource, record or (f"line {line}" if line else f"entry {found}"))
            if response is None or (
                response.plan is None and str(resource.get("questionnaire")).partition("|")[0] in self._passed_over
            ):
                continue
            if record and (seen.again(record) if repeated is None else record in repeated):
                response.withdrawn = ""
                response.problem = f"{name}: its id is a duplicate of another response's; keep only the right one"
            elif not record and repeated is not None:
                response.problem = f"{name}: it has no id, so a later edit could not be matched to it; give it one"
            elif not self._file.certain and not f"{record}{resource.get('subject')}".isascii():
                response.problem = f"{name} {unknown_encoding(self._file.encoding)}"
            if system:
                subject = resource.get("subject")
                response.patient_id, response.patient_problem = identifier_value(
                    [subject.get("identifier")] if isinstance(subject, dict) else [], system
                )
            yield response
        if not found and not self._options.for_sync:
            raise InputError(
                f"{self._file.path} holds no QuestionnaireResponse; to use a Questionnaire, give it with --instrument"
            )

    def _resources(self) -> Iterator[tuple[int, Json | Broken]]:
        for line, value in json_values(self._file, parse_resource):
            if isinstance(value, dict) and value.get("resourceType") == _KIND:
                yield line, value
            else:
                yield from ((line, resource) for resource in _within(value, 1))


def _id(resource: Json) -> str:
    if given := resource.get("id"):
        return str(given)
    identifier = resource.get("identifier")
    return str(identifier.get("value") or "") if isinstance(identifier, dict) else ""


def _within(value: Any, depth: int) -> Iterator[Json | Broken]:
    if isinstance(value, Broken):
        yield value
    elif not isinstance(value, dict) or "resourceType" not in value:
        yield Broken("is not a FHIR resource")
    elif value["resourceType"] == _KIND:
        yield value
    elif value["resourceType"] == "Bundle":
        entries = value.get("entry") or []
        if depth > 10 or not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            yield Broken("is a malformed Bundle")
        else:
            for entry in (entry for entry in entries if "resource" in entry):
                yield from _within(entry["resource"], depth + 1)
