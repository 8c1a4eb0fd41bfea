"""Match a QuestionnaireResponse to an instrument, and read it."""

from collections.abc import Collection, Sequence
from typing import Any

from promsync.dates import is_fhir_date, read_date
from promsync.errors import InputError, InvalidResponseError
from promsync.fhir.answers import AnswerReader
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Plan
from promsync.scoring.values import Response

UNFINISHED = ("in-progress", "stopped")
ANY_STATUS = "any"


class ResponseReader:
    def __init__(
        self, plans: Sequence[Plan], also_score: Collection[str] = (), *, chosen: bool = False, strict: bool = False
    ) -> None:
        """`chosen`: a lone plan also takes responses that name none. `strict`: an unknown name is a problem."""
        self._plans, self._also_score, self._strict = plans, also_score, strict
        self._default = plans[0] if chosen and len(plans) == 1 else None
        self._readers = {plan: AnswerReader(plan) for plan in plans}
        self._by_name: dict[str, Plan] = {}
        for plan in plans:
            for name in (*filter(None, [plan.canonical]), *plan.aliases):
                if self._by_name.setdefault(name, plan) is not plan:
                    raise InputError(f"two instruments answer to {name}; give each its own version or alias")

    def match(self, name: Any) -> Plan | None:
        """None for some other form. Raises if it is ours but the version cannot be told."""
        if not isinstance(name, str) or not name:
            return self._default
        if plan := self._by_name.get(name):
            return plan
        url, _, version = name.partition("|")
        if plan := self._by_name.get(url):
            return plan
        plans = [plan for plan in self._plans if url in (plan.url, *(a.partition("|")[0] for a in plan.aliases))]
        if len(plans) == 1 and not version:
            return plans[0]
        if plans:
            versions = ", ".join(str(plan.version) for plan in plans)
            raise InvalidResponseError(
                f"it names {f'version {version[:40]}' if version else 'no version'} of {plans[0].name}, "
                f"and we have {versions}; "
                "add that version to the instruments, or list the name under aliases in a mapping"
            )
        return self._default if self._default and not self._default.url else None

    def read(self, resource: Json, record: str) -> Response | None:
        name = resource.get("questionnaire")
        try:
            plan = self.match(name)
        except InvalidResponseError as error:
            plan, problem = None, str(error)
        else:
            if plan is None and not self._strict:
                return None
            problem = "" if plan else _unmatched(name)
        response = Response(plan, record, resource=resource)
        status = resource.get("status")
        if status == "amended":
            response.status = status
        elif status != "completed":
            response.status = "in-progress"
            wanted = status != "entered-in-error" and (
                ANY_STATUS in self._also_score or (status in UNFINISHED and status in self._also_score)
            )
            if not wanted and status in (*UNFINISHED, "entered-in-error"):
                response.withdrawn = status
                return response
            if not wanted:
                problem = "its status must be completed, amended, in-progress, stopped or entered-in-error"
        if problem or plan is None:
            response.problem = problem
            return response
        response.uncollected = plan.uncollected
        self._readers[plan].fill(response, resource)
        if authored := resource.get("authored"):
            try:
                response.date = (
                    authored if isinstance(authored, str) and is_fhir_date(authored) else read_date(str(authored))
                )
            except InvalidResponseError:
                response.problem = response.problem or "authored is not a date; write it as YYYY-MM-DD"
        if "modifierExtension" in resource:
            response.problem = "it has a modifierExtension, which may change its meaning; it cannot be scored safely"
        return response


def _unmatched(name: Any) -> str:
    if not name:
        return "it names no questionnaire; choose one with --instrument"
    return f"no instrument answers to {str(name)[:200]}; give its Questionnaire with --instrument, or add --alias"


def identifier_value(identifiers: Any, system: str) -> tuple[str, str]:
    """A patient's one identifier in a system, or why there is none."""
    listed = [i for i in identifiers if isinstance(i, dict) and i.get("system") == system and i.get("use") != "old"]
    values = {i["value"] for i in listed if isinstance(i.get("value"), str)}
    if len(values) == 1:
        return values.pop(), ""
    return (
        "",
        f"its subject has {'several identifiers' if values else 'no identifier'} in {system}; correct the Patient",
    )
