"""The codes of our scores, and the CodeSystem that defines them."""

from collections.abc import Sequence

from promsync.instruments.compiler import slug
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Item, Plan

UCUM = "http://unitsofmeasure.org"


def score_system(base: str) -> str:
    return f"{base}/CodeSystem/score"


def concept(plan: Plan, name: str, text: str, own: Sequence[Json] = ()) -> Json:
    """The author's own codes, such as LOINC, come first. An empty `name` stands for the whole instrument."""
    system = score_system(plan.base)
    ours = {"system": system, "code": f"{plan.name}-{slug(name)}" if name else plan.name}
    return {"coding": [*(c for c in own if c.get("system") not in (None, system)), ours], "text": text}


def item_concept(plan: Plan, item: Item) -> Json:
    return concept(plan, item.link_id, item.text, item.codes)


def panel_concept(plan: Plan) -> Json:
    return concept(plan, "", plan.title, plan.questionnaire.get("code", ()))


def category(code: str) -> list[Json]:
    return [{"coding": [{"system": "http://terminology.hl7.org/CodeSystem/observation-category", "code": code}]}]


def absent_reason(code: str, text: str) -> Json:
    return {
        "coding": [{"system": "http://terminology.hl7.org/CodeSystem/data-absent-reason", "code": code}],
        "text": text,
    }


def code_system(plans: Sequence[Plan], base: str, published: Sequence[Json] = ()) -> Json:
    """Codes that are already `published` stay, since stored Observations use them."""
    displays = {each["code"]: each.get("display", each["code"]) for each in published}
    for plan in plans:
        concepts = [panel_concept(plan), *(item_concept(plan, rule.item) for rule in plan.rules)]
        for listing in plan.listings:
            concepts.append(concept(plan, listing.name, listing.text))
            concepts += [item_concept(plan, plan.at(slot)) for slot in listing.slots]
        displays.update({each["coding"][-1]["code"]: each["text"] for each in concepts})
    return {
        "resourceType": "CodeSystem",
        "url": score_system(base),
        "name": "PromsyncScores",
        "title": "Scores of patient-reported outcome measures",
        "status": "active",
        "caseSensitive": True,
        "content": "complete",
        "concept": [{"code": code, "display": display} for code, display in sorted(displays.items())],
    }
