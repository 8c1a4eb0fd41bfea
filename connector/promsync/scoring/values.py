"""What goes into the engine, and what comes out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from math import copysign, floor

from promsync.instruments.extensions import Json
from promsync.instruments.plan import BLANK, Answer, Listing, Plan

NO_DATE = "The response has no date, and none was invented."
# Binary fractions can turn an exact 6.875 into 6.87499…; no real score lies this close below a half.
_NUDGE = 1e-9


def round_half_up(value: float, places: int = 2) -> float:
    scale: int = 10**places
    return copysign(floor((abs(value) + _NUDGE) * scale + 0.5), value) / scale + 0.0


def number_text(value: float, places: int = 2) -> str:
    """Rounded, with no exponent and no trailing zero."""
    return format(Decimal(str(round_half_up(value, places))).normalize(), "f")


@dataclass(slots=True)
class Response:
    """One filled form, as any source hands it over."""

    plan: Plan | None
    """None when no instrument could be told, which `problem` then explains."""
    record: str
    """The REDCap record id, or the resource id."""
    answers: Sequence[Answer] = ()
    """One for each of the plan's questions."""
    date: str | None = None
    status: str = "completed"
    """`completed`, `amended` or `in-progress`."""
    warnings: Sequence[str] = ()
    resource: Json | None = None
    """The QuestionnaireResponse, if it came as one."""
    home: str | None = None
    """The server that its references are relative to, if a Bundle in a file says so."""
    carried: Mapping[int, Answer] | None = None
    """Scores that the response brought along, by slot."""
    uncollected: frozenset[int] = frozenset()
    """Questions that the project does not ask at all."""
    form: str = ""
    event: str = ""
    instance: str = ""
    problem: str = ""
    """Why it is invalid."""
    withdrawn: str = ""
    """Why it is not to be scored, though nothing is wrong with it: unfinished, voided or blank."""
    patient_id: str = ""
    """The value that identifies its patient, such as a medical record number."""
    patient_problem: str = ""
    row: Mapping[str, str] | None = None
    """Its REDCap row, if scores are to be written back."""

    @property
    def record_shows_patient(self) -> bool:
        """The record id is the patient's identifier, or was made from it."""
        return self.patient_id == self.record or (len(self.patient_id) > 3 and self.patient_id in self.record)


@dataclass(frozen=True, slots=True, eq=False)
class Score:
    value: float | str | bool | None
    """As it is shown: a number is rounded."""
    answer: Answer = BLANK
    """As other scores see it: the weight is not rounded."""
    text: str = ""
    band: str | None = None
    absent_code: str = ""
    """A FHIR data-absent-reason."""
    reason: str = ""


def absent(code: str, reason: str) -> Score:
    return Score(None, absent_code=code, reason=reason)


@dataclass(slots=True)
class Result:
    """The scoring sheet: the engine fills it in, and everything else only reads it."""

    plan: Plan
    response: Response
    answers: list[Answer]
    """By slot, with stale answers blanked and the scores filled in."""
    weights: list[float | None]
    scores: dict[str, Score]
    warnings: list[str]
    disabled: frozenset[int] = frozenset()

    def listed(self, listing: Listing) -> dict[str, Answer]:
        answered = [slot for slot in listing.slots if self.answers[slot] is not BLANK]
        return {self.plan.at(slot).link_id: self.answers[slot] for slot in answered}
