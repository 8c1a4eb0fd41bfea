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
        resources = (resource for _, _, resource in self._resources(_KIND) if isinstance(resource, dict))
        names = {str(resource.get("questionnaire")).partition("|")[0] for resource in resources}
        return [plan for plan in self._plans if plan.url in names]

    def responses(self) -> Iterator[Response]:
        return self._surveyed() if self._options.for_sync else self._read(None)

    def _surveyed(self) -> Iterator[Response]:
        """An id's second response, or a response's Patient, may come much later."""
        system = self._options.patient_system
        with closing(Survey(self._survey_rows(system))) as survey:
            for response in self._read(survey.repeated):
                if system and response.resource:
                    response.patient_id, response.patient_problem = identifier_value(
                        _subjects_identifiers(response, system, survey), system
                    )
                yield response

    def _survey_rows(self, system: str | None) -> Iterator[tuple[str, str, str]]:
        for _, url, resource in self._resources(_KIND, *["Patient"] * bool(system)):
            if isinstance(resource, dict) and resource["resourceType"] == _KIND:
                yield _id(resource), "", ""
            elif isinstance(resource, dict) and system:
                value, _ = identifier_value(_listed(resource, "identifier"), system)
                yield from (("", name, value) for name in (url, f"Patient/{resource.get('id')}") if name)

    def _read(self, repeated: set[str] | None) -> Iterator[Response]:
        name, found = self._file.path.name, 0
        seen = Seen()
        for found, (line, url, resource) in enumerate(self._resources(_KIND), 1):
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
            if url.startswith("http"):
                response.home = url.rpartition(f"/{_KIND}/")[0] or None
            yield response
        if not found and not self._options.for_sync:
            raise InputError(
                f"{self._file.path} holds no QuestionnaireResponse; to use a Questionnaire, give it with --instrument"
            )

    def _resources(self, *kinds: str) -> Iterator[tuple[int, str, Json | Broken]]:
        """Each with its line, and its fullUrl if it is in a Bundle."""
        for line, value in json_values(self._file, parse_resource):
            if isinstance(value, dict) and value.get("resourceType") in kinds:
                yield line, "", value
            else:
                yield from ((line, *found) for found in _within(value, kinds, "", 1))


def _subjects_identifiers(response: Response, system: str, survey: Survey) -> list[Any]:
    """On the subject itself, or on the Patient in the file that it points at."""
    resource = response.resource or {}
    subject = resource["subject"] if isinstance(resource.get("subject"), dict) else {}
    target = str(subject.get("reference", ""))
    values = survey.patients(f"{response.home}/{target}") or survey.patients(target)
    identifiers = [subject.get("identifier"), *({"system": system, "value": value} for value in values)]
    for contained in _listed(resource, "contained"):
        if isinstance(contained, dict) and target == f"#{contained.get('id')}":
            identifiers += _listed(contained, "identifier")
    return identifiers


def _listed(resource: Json, name: str) -> list[Any]:
    return value if isinstance(value := resource.get(name), list) else []


def _id(resource: Json) -> str:
    if given := resource.get("id"):
        return str(given)
    identifier = resource.get("identifier")
    return str(identifier.get("value") or "") if isinstance(identifier, dict) else ""


def _within(value: Any, kinds: Sequence[str], url: str, depth: int) -> Iterator[tuple[str, Json | Broken]]:
    if isinstance(value, Broken):
        yield url, value
    elif not isinstance(value, dict) or "resourceType" not in value:
        yield url, Broken("is not a FHIR resource")
    elif value["resourceType"] in kinds:
        yield url, value
    elif value["resourceType"] == "Bundle":
        entries = value.get("entry") or []
        if depth > 10 or not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            yield url, Broken("is a malformed Bundle")
        else:
            for entry in (entry for entry in entries if "resource" in entry):
                yield from _within(entry["resource"], kinds, str(entry.get("fullUrl") or ""), depth + 1)
