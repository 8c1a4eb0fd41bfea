"""The Python API: load an instrument, score a response, get Observations."""

import math
import os
from collections.abc import Mapping
from typing import Any
from uuid import uuid4

import orjson
from fhir.resources.R4B.observation import Observation
from fhir.resources.R4B.questionnaireresponse import QuestionnaireResponse

from promsync.errors import InvalidResponseError
from promsync.exchange import response_key
from promsync.fhir.links import own_links
from promsync.fhir.resources import ResourceBuilder, ResourceOptions
from promsync.fhir.responses import ANY_STATUS, ResponseReader
from promsync.files import catalog
from promsync.instruments.plan import Plan
from promsync.scoring import engine, values
from promsync.scoring.explain import explain

_VALUE_KEYS = {bool: "valueBoolean", int: "valueInteger", float: "valueDecimal"}


class Result:
    """The scores of one response. Get one from `Instrument.score`."""

    def __init__(self, sheet: values.Result) -> None:
        self._sheet = sheet
        self._key = response_key("api", sheet.response)

    @property
    def scores(self) -> dict[str, float | str | bool | None]:
        """Rounded to two decimals. None where a score is absent."""
        return {name: score.value for name, score in self._sheet.scores.items()}

    @property
    def absent(self) -> dict[str, str]:
        """Why each absent score is absent."""
        return {name: score.reason for name, score in self._sheet.scores.items() if score.value is None}

    @property
    def warnings(self) -> list[str]:
        return list(self._sheet.warnings)

    def explain(self) -> str:
        """The arithmetic, as a paper scoring sheet would show it."""
        return explain(self._sheet)

    def observations(self, *, subject: str | None = None) -> list[Observation]:
        """A panel, then one Observation for each score. `subject` is a reference such as "Patient/123"."""
        links = own_links(self._sheet.response, cite=True) | ({"subject": {"reference": subject}} if subject else {})
        resources = ResourceBuilder(ResourceOptions(copy_response=False)).build(self._sheet, self._key, links)
        return [Observation.model_validate(resource) for resource in resources]

    def __repr__(self) -> str:
        return f"Result({self.scores})"


class Instrument:
    """A Questionnaire, ready to score. Get one from `load_instrument`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._reader = ResponseReader([plan], [ANY_STATUS], chosen=True, strict=True)

    @property
    def name(self) -> str:
        return self._plan.name

    def score(self, response: QuestionnaireResponse | Mapping[str, Any]) -> Result:
        """Score a QuestionnaireResponse, as a model or a dict, or a plain {linkId: answer} mapping.

        Raises InvalidResponseError if an answer is not allowed, or the response is voided or for another form.
        """
        resource = dict(response) if isinstance(response, Mapping) else orjson.loads(response.model_dump_json())
        if "resourceType" not in resource:
            resource = self._from_answers(resource)
        elif resource["resourceType"] != "QuestionnaireResponse":
            raise InvalidResponseError("only a QuestionnaireResponse can be scored")
        read = self._reader.read(resource, str(resource.get("id") or uuid4()))
        assert read  # A strict reader passes nothing over.
        if sheet := engine.score(read):
            return Result(sheet)
        raise InvalidResponseError(read.problem or f"the response is {read.withdrawn}")

    def _from_answers(self, answers: dict[str, Any]) -> dict[str, Any]:
        if unknown := [str(link_id) for link_id in answers if link_id not in self._plan.by_link_id]:
            raise InvalidResponseError(f"{self.name} has no item {', '.join(unknown)}")
        listed = {link_id: given if isinstance(given, list) else [given] for link_id, given in answers.items()}
        items = [
            {"linkId": link_id, "answer": [_element(value) for value in given if value is not None]}
            for link_id, given in listed.items()
        ]
        return {"resourceType": "QuestionnaireResponse", "status": "completed", "item": items}

    def __repr__(self) -> str:
        return f"Instrument({self.name!r})"


def _element(value: Any) -> dict[str, Any]:
    key = None if isinstance(value, float) and not math.isfinite(value) else _VALUE_KEYS.get(type(value))
    return {key: value} if key else {"valueString": str(value)}


def load_instrument(name_or_path: str | os.PathLike[str]) -> Instrument:
    """A built-in instrument by name, or a Questionnaire or a mapping by path. Raises InputError if it is faulty."""
    return Instrument(catalog.load(os.fspath(name_or_path)).plan)
