"""What each Observation of an instrument says: its code, its method, and its value or why it has none."""

from dataclasses import dataclass

from promsync.fhir import codes
from promsync.fhir.identity import PANEL, short_hash
from promsync.instruments.compiler import slug
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Answer, Item, Listing, Plan, Rule
from promsync.scoring.explain import describe
from promsync.scoring.values import Result, Score

_MAX_REMEMBERED = 2000


@dataclass(frozen=True, slots=True)
class Part:
    """What never changes about one Observation of an instrument."""

    suffix: str
    id_end: str
    code: Json
    method: Json


def versioned_title(plan: Plan) -> str:
    return f"{plan.title}, version {plan.version}" if plan.version else plan.title


def make_part(name: str, code: Json, method: str) -> Part:
    return Part(f"-{name}", short_hash(name), code, {"text": method})


def _value(value: float | str | bool | None, answer: Answer, unit: Json) -> Json:
    if isinstance(value, float):
        own = answer.element.get("valueQuantity", ())
        return {"valueQuantity": {**own, "value": value} if len(own) > 1 else {"value": value, **unit}}
    if isinstance(value, bool):
        return {"valueBoolean": value}
    coding = answer.element.get("valueCoding")
    return {"valueCodeableConcept": {"coding": [coding], "text": value}} if coding else {"valueString": value}


class Form:
    """An instrument's Observations, worked out once."""

    def __init__(self, plan: Plan) -> None:
        title = versioned_title(plan)
        remarks = dict.fromkeys(remark for rule in plan.rules for remark in rule.remarks)
        remarks |= dict.fromkeys(remark for listing in plan.listings for remark in listing.remarks)
        rules = [f"{rule.name}: {describe(rule)}." for rule in plan.rules]
        self.panel = make_part(PANEL, codes.panel_concept(plan), " ".join([f"{title}.", *remarks]))
        self.single = make_part(PANEL, codes.panel_concept(plan), " ".join([f"{title}.", *rules, *remarks]))
        self._plan = plan
        self._remembered: dict[Score, Json] = {}
        self._codes = {item.slot: codes.item_concept(plan, item) for item in plan.by_link_id.values()}
        self._units = {item.slot: _unit(item) for item in plan.by_link_id.values()}
        self._wholes: list[tuple[Rule, Part, list[Rule]]] = []
        for rule in (rule for rule in plan.rules if not rule.component_of):
            riders = [other for other in plan.rules if other.component_of == rule.name]
            notes = dict.fromkeys(remark for each in (rule, *riders) for remark in each.remarks)
            method = " ".join([f"{title}: {describe(rule)}.", *notes])
            self._wholes.append(
                (rule, make_part(f"score-{slug(rule.name)}", self._codes[rule.item.slot], method), riders)
            )
        self._listings = [
            (
                each,
                make_part(
                    f"score-{slug(each.name)}",
                    codes.concept(plan, each.name, each.text),
                    " ".join([f"{title}: each item stands alone, with no total.", *each.remarks]),
                ),
            )
            for each in plan.listings
        ]

    def as_members(self, result: Result) -> list[tuple[Part, Json]]:
        members = []
        for rule, part, riders in self._wholes:
            score = result.scores[rule.name]
            own = self._remembered.get(score) or self._score(rule.item, score)
            if riders:
                own = {**own, "component": [self._component(rider, result) for rider in riders]}
            members.append((part, own))
        for listing, part in self._listings:
            components = self._listed(listing, result)
            asked = not result.response.uncollected.issuperset(listing.slots)
            reason = codes.absent_reason(*(("unknown", "none answered") if asked else ("not-asked", "not collected")))
            members.append((part, {"component": components} if components else {"dataAbsentReason": reason}))
        return members

    def as_components(self, result: Result) -> Json:
        components = [self._component(rule, result) for rule in self._plan.rules]
        components += [component for listing in self._plan.listings for component in self._listed(listing, result)]
        totals = [self._score(rule.item, result.scores[rule.name]) for rule in self._plan.rules if rule.name == "total"]
        return {**(totals[0] if totals else {}), "component": components}

    def _score(self, item: Item, score: Score) -> Json:
        if score.value is None:
            return {"dataAbsentReason": codes.absent_reason(score.absent_code, score.reason)}
        own = _value(score.value, score.answer, self._units[item.slot])
        if score.band:
            own["interpretation"] = [{"text": score.band}]
        if len(self._remembered) < _MAX_REMEMBERED:
            self._remembered[score] = own  # Each scale hands out its own few scores again and again.
        return own

    def _component(self, rule: Rule, result: Result) -> Json:
        return {"code": self._codes[rule.item.slot], **self._score(rule.item, result.scores[rule.name])}

    def _listed(self, listing: Listing, result: Result) -> list[Json]:
        components = []
        for link_id, answer in result.listed(listing).items():
            slot = self._plan.by_link_id[link_id].slot
            value = answer.display if answer.weight is None else float(answer.weight)
            components.append({"code": self._codes[slot], **_value(value, answer, self._units[slot])})
        return components


def _unit(item: Item) -> Json:
    unit = item.unit or {}
    if unit.get("system") == codes.UCUM and unit.get("code") not in (None, "{score}"):
        return {"unit": unit.get("display", unit["code"]), "system": codes.UCUM, "code": unit["code"]}
    if unit.get("display") not in (None, "{score}", "score"):
        return {"unit": unit["display"]}
    return {"unit": "{score}", "system": codes.UCUM, "code": "{score}"}
