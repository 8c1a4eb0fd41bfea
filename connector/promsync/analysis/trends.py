"""For a clinic's report: each score's distribution, its gaps, and its change over time."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
from scipy import stats

from promsync.instruments.plan import Plan, Rule
from promsync.scoring.values import Response, Result, Score

_CAUSES = {"unknown": "too few items answered", "not-applicable": "does not apply", "not-asked": "not collected"}
_MOST_STAGES = 24


@dataclass(frozen=True, slots=True)
class Visit:
    patient: str
    stage: str
    """Its REDCap event, if it has one."""
    date: str | None
    scores: dict[str, Score]

    @property
    def moment(self) -> datetime:
        moment = datetime.fromisoformat(f"{self.date}-01-01"[:10] if len(self.date or "") < 10 else self.date or "")
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Estimate:
    n: int
    mean: float | None
    margin: float | None
    """Half the width of the 95% interval."""


@dataclass(frozen=True)
class Stage:
    name: str
    level: Estimate
    change: Estimate | None
    """From the same people's first score."""


@dataclass
class ScoreTrend:
    rule: Rule
    values: list[float]
    quartiles: list[float]
    categories: Counter[str]
    """Severity bands, or the values of a coded score."""
    absent: Counter[str]
    stages: list[Stage]

    @property
    def present(self) -> int:
        return len(self.values) or self.categories.total()


@dataclass
class Cohort:
    plan: Plan
    visits: list[Visit] = field(default_factory=list)
    invalid: int = 0
    unfinished: int = 0

    @property
    def patients(self) -> int:
        return len({visit.patient for visit in self.visits})

    @property
    def undated(self) -> int:
        return sum(visit.date is None for visit in self.visits)

    def history(self, patient: str) -> list[Visit]:
        own = [visit for visit in self.visits if patient in (visit.patient, visit.patient.removeprefix("Patient/"))]
        return sorted((v for v in own if v.date), key=lambda visit: visit.moment) + [v for v in own if not v.date]

    def trends(self) -> list[ScoreTrend]:
        stages = self._stages()
        return [self._trend(rule, stages) for rule in self.plan.rules]

    def _stages(self) -> dict[str, list[Visit]]:
        """By event where there are events, else by each patient's first, second, … dated response."""
        stages: dict[str, list[Visit]] = defaultdict(list)
        if all(visit.stage for visit in self.visits):
            for visit in self.visits:
                stages[visit.stage].append(visit)
            if all(any(visit.date for visit in visits) for visits in stages.values()):
                middle = {
                    name: np.median([v.moment.timestamp() for v in visits if v.date]) for name, visits in stages.items()
                }
                stages = {name: stages[name] for name in sorted(stages, key=lambda name: middle[name])}
            stages = {name: stages[name] for name in _as_patients_met_them(list(stages), self.visits)}
        else:
            seen = Counter[str]()
            for visit in sorted((visit for visit in self.visits if visit.date), key=lambda visit: visit.moment):
                seen[visit.patient] += 1
                stages[f"response {seen[visit.patient]}"].append(visit)
        return dict(list(stages.items())[:_MOST_STAGES])

    def _trend(self, rule: Rule, stages: dict[str, list[Visit]]) -> ScoreTrend:
        scores = [visit.scores[rule.name] for visit in self.visits]
        values = [score.value for score in scores if isinstance(score.value, float)]
        labels = [score.band if isinstance(score.value, float) else score.text for score in scores]
        first: dict[str, float] = {}
        summaries = []
        for name, visits in stages.items() if values and len(stages) > 1 else ():
            pairs = [(v.patient, value) for v in visits if isinstance(value := v.scores[rule.name].value, float)]
            changes = [value - first[patient] for patient, value in pairs if patient in first]
            summaries.append(
                Stage(name, _estimate([value for _, value in pairs]), _estimate(changes) if changes else None)
            )
            first = dict(pairs) | first
        return ScoreTrend(
            rule,
            values,
            np.percentile(values, [25, 50, 75]).tolist() if values else [],
            Counter(filter(None, labels)),
            Counter(_CAUSES[score.absent_code] for score in scores if score.value is None),
            summaries,
        )


def gather(scored: Iterable[tuple[Response, Result | None]]) -> tuple[list[Cohort], int]:
    """A cohort for each instrument, and the number of invalid responses."""
    cohorts: dict[Plan, Cohort] = {}
    invalid = 0
    for response, result in scored:
        invalid += bool(response.problem)
        if response.plan:
            cohort = cohorts.get(response.plan) or cohorts.setdefault(response.plan, Cohort(response.plan))
            if result:
                stage = " ".join(filter(None, (response.event, response.instance))) if response.event else ""
                cohort.visits.append(Visit(_patient(response), stage, response.date, result.scores))
            cohort.invalid += bool(response.problem)
            cohort.unfinished += response.withdrawn not in ("", "blank")
    return list(cohorts.values()), invalid


def _as_patients_met_them(stages: list[str], visits: list[Visit]) -> list[str]:
    """With rolling enrolment, the typical baseline can be later than the typical follow-up."""
    by_patient = defaultdict(list)
    for visit in visits:
        by_patient[visit.patient].append(visit)
    steps = Counter[tuple[str, str]]()
    for own in by_patient.values():
        if all(visit.date for visit in own):  # Otherwise the export's order is that of the events.
            own.sort(key=lambda visit: visit.moment)
        steps.update(pairwise(visit.stage for visit in own))
    ordered: list[str] = []
    while stages and len(ordered) < _MOST_STAGES:
        late = Counter[str]()
        for (before, after), count in steps.items():
            late[after] += 0 if before in ordered else max(0, count - steps[after, before])
        ordered.append(stages.pop(stages.index(min(stages, key=lambda stage: late[stage]))))
    return ordered


def _patient(response: Response) -> str:
    subject = (response.resource or {}).get("subject")
    if not isinstance(subject, dict):
        return response.record
    identifier = subject.get("identifier")
    return str(
        subject.get("reference")
        or (identifier.get("value") if isinstance(identifier, dict) else None)
        or response.record
    )


def _estimate(values: list[float]) -> Estimate:
    margin = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)) if len(values) > 1 else None
    return Estimate(len(values), float(np.mean(values)) if values else None, margin)
