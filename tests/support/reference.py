"""The published rules, written again in exact fractions and with none of the product's code or files.

Only the membership of the hypertension instrument's domains is read from its item names.
"""

import json
import math
import re
from fractions import Fraction
from functools import cache

from tests.support.cli import ROOT

NAMES = ("basis", "basis-no-item2", "das", "basqid", "voils", "htn-prom")
CATEGORIES = ("illness_awareness", "symptom_attribution", "need_for_treatment", "negative_consequences")
# Item numbers by category. A negative number is a reversed item.
_AWARENESS = {
    "basis": ((3, -5, 8), (1, -2), (4, -6, 9), (7,)),
    "basis-no-item2": ((3, -5, 8), (1,), (4, -6, 9), (7,)),
    "das": ((2, -4, 7), (1,), (3, -5, 8), (6,)),
}
_MAY_NOT_APPLY = {"basis": (1, 2), "basis-no-item2": (1,), "das": (1, 2, 4, 5, 7)}
_DOMAINS = {"physical": "phy", "psychological": "psy", "social": "soc", "therapy": "ther"}


@cache
def choices(name):
    """What each item accepts."""
    if name in _AWARENESS:
        numbers = sorted(abs(number) for category in _AWARENESS[name] for number in category)
        items = {f"q{n}": [*range(11), *["NA"] * (n in _MAY_NOT_APPLY[name])] for n in numbers}
        return items | {f"sym_{letter}": [False, True] for letter in "abcdefgh"}
    if name == "basqid":
        return {item: list(range(5)) for item in ["g1", "g2", "g3", *(f"q{n}" for n in range(1, 15))]}
    if name == "voils":
        return {item: [1, 2, 3, 4, 5] for item in [*(f"extent_{n}" for n in range(1, 6)), "reason_1", "reason_17"]}
    groups = json.loads((ROOT / "questionnaires" / "htn-prom.json").read_text("utf-8"))["item"]
    return {
        item["linkId"]: [1, 2, 3, 4, 5]
        for group in groups
        if group["linkId"].endswith("_items")
        for item in group["item"]
    }


def random_answers(name, random):
    """With gaps, not-applicable answers, and often a checklist of all No."""
    skipped, all_no = random.choice([0, 0.05, 0.15, 0.5, 0.9]), random.random() < 0.35
    answers = {item: random.choice(allowed) for item, allowed in choices(name).items() if random.random() >= skipped}
    if all_no and name in _AWARENESS:
        answers |= {f"sym_{letter}": False for letter in "abcdefg"}
    return answers


def scores(name, answers):
    exact = (
        _awareness(name, answers)
        if name in _AWARENESS
        else {"basqid": _basqid, "voils": _voils, "htn-prom": _htn}[name](answers)
    )
    return {
        key: None if value is None else math.floor(value * 100 + Fraction(1, 2)) / 100 for key, value in exact.items()
    }


def _mean(values, least=1):
    values = [value for value in values if value not in (None, "NA")]
    return Fraction(sum(values)) / len(values) if len(values) >= least else None


def _awareness(name, answers):
    def value(number):
        given = answers.get(f"q{abs(number)}")
        return given if given in (None, "NA") or number > 0 else 10 - given

    found = {key: _mean(map(value, numbers)) for key, numbers in zip(CATEGORIES, _AWARENESS[name], strict=True)}
    if all(answers.get(f"sym_{letter}") is False for letter in "abcdefg") and not answers.get("sym_h"):
        found["symptom_attribution"] = None
    return found | {"total": _mean(found.values())}


def _basqid(answers):
    def scale(first, last):
        values = [answers.get(f"q{number}") for number in range(first, last + 1)]
        if values.count(None) > 1:
            return None
        return Fraction(sum(_mean(values) if value is None else value for value in values)) * 100 / (len(values) * 4)

    singles = {f"global_{key}": answers.get(f"g{n}") for n, key in enumerate(("qol", "health", "memory"), 1)}
    return {"life_satisfaction": scale(1, 8), "positive_qol": scale(9, 14), "total": scale(1, 14), **singles}


def _voils(answers):
    second = answers.get("extent_2")
    return {"extent": _mean([second and 6 - second, answers.get("extent_3"), answers.get("extent_5")], least=3)}


def _htn(answers):
    found = {}
    for domain, prefix in _DOMAINS.items():
        values = [answers.get(item) for item in choices("htn-prom") if re.match(f"(htn_)?{prefix}_", item)]
        mean = _mean(values, least=len(values) / 2)
        found[domain] = None if mean is None else (mean - 1) * 25
    return found | {"total": None if None in list(found.values())[:3] else _mean(found.values())}
