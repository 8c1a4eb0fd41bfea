"""What a site lays over a Questionnaire without forking it: wording, rules, and its own canonical base."""

import re
from collections.abc import Mapping
from typing import Any

from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments import scales
from promsync.instruments.extensions import Json
from promsync.instruments.options import read_options, stated_weight
from promsync.instruments.plan import Plan

NOTICE_ID = "wording_notice"
TITLE_KEY = "title"


def lacks_wording(questionnaire: Json) -> bool:
    return any(item["linkId"] == NOTICE_ID for item in questionnaire.get("item", ()))


def rebase(questionnaire: Json, base: str) -> None:
    if questionnaire.get("url", "").startswith(ext.BASE + "/"):
        questionnaire["url"] = base + questionnaire["url"].removeprefix(ext.BASE)
    for holder in (questionnaire, *ext.walk(questionnaire)):
        for coding in holder.get("code", ()):
            if coding.get("system", "").startswith(ext.BASE + "/"):
                coding["system"] = base + coding["system"].removeprefix(ext.BASE)


def override_scale(questionnaire: Json, link_id: str, settings: Mapping[str, Any]) -> None:
    """Change a score's rule, or add a score. An assumption that the change replaces is no longer shown."""
    item = next((item for item in ext.walk(questionnaire) if item["linkId"] == link_id), None)
    if item is None:
        if "members" not in settings:
            raise InputError("the Questionnaire has no such score; check the name, or give members to add one")
        item = {"linkId": link_id, "text": link_id, "type": "decimal", "readOnly": True}
        questionnaire.setdefault("item", []).append(item)
    if not ext.find(item, ext.SCALE):
        ext.replace(item, ext.SCALE, {"extension": [{"url": "method", "valueCode": "sum"}]})
    declaration = ext.find(item, ext.SCALE)[0]
    scales.declare(declaration, settings)
    for key, setting in settings.items():
        shown = ", ".join(setting) or "none" if isinstance(setting, list | dict) else setting
        _note_site_rule(declaration, key, f"{link_id} has {key.replace('_', ' ')} {shown}.")


def override_weights(questionnaire: Json, link_id: str, weights: Mapping[str, float]) -> None:
    item = next((item for item in ext.walk(questionnaire) if item["linkId"] == link_id), None)
    options = _options_by_code(item) if item else {}
    if not options or weights.keys() - options.keys():
        raise InputError(f"name an item with answer options, and only its codes ({', '.join(options) or 'none'})")
    for code, weight in weights.items():
        ext.replace(options[code], ext.ORDINAL, {"valueDecimal": weight})
        options[code]["extension"].insert(0, options[code]["extension"].pop())  # The first weight wins.
    for declaration in (found for item in ext.walk(questionnaire) for found in ext.find(item, ext.SCALE)):
        if link_id in ext.values(declaration, "member"):
            _note_site_rule(declaration, "weights", f"{link_id} has the site's weights.")


def assume_total(questionnaire: Json) -> bool:
    """Some published forms have weights and one item for the total, and leave the adding to the reader."""
    items = list(ext.walk(questionnaire))
    if any(ext.find(item, url) for item in items for url in (ext.SCALE, ext.CALCULATED, ext.CQF_CALCULATED)):
        return False
    numbers = [item for item in items if item["type"] in ("decimal", "integer")]
    weighted = [i["linkId"] for i in items if any(stated_weight(o) is not None for o in i.get("answerOption", ()))]
    # With a second number on the form, we could not tell whether it belongs in the sum.
    if len(numbers) == 1 and weighted and re.search(r"\btotal\b", numbers[0].get("text", ""), re.IGNORECASE):
        declaration: Json = {}
        scales.declare(declaration, {"members": weighted, "method": "sum"})
        scales.assume(
            declaration, "members", "the form states no formula, so its total is the sum of its weighted items."
        )
        ext.replace(numbers[0], ext.SCALE, declaration)
        return True
    return False


def apply_wording(questionnaire: Json, plan: Plan, wording: Mapping[str, str]) -> list[str]:
    """Keys are a linkId, `linkId:code` for an option, or `title`. Returns the questions still unworded."""
    items = {item["linkId"]: item for item in ext.walk(questionnaire)}
    for key, text in wording.items():
        link_id, _, code = key.rpartition(":")
        if key in items:
            items[key]["text"] = text
        elif key == TITLE_KEY:
            questionnaire["title"] = text
        elif "valueCoding" in (option := _options_by_code(items.get(link_id, {})).get(code, {})):
            option["valueCoding"]["display"] = text
        else:
            raise InputError(f"{key} is not an item of {plan.name}, nor item:code for one of its options")
    asked = (item for item in plan.items if item.slot not in plan.uncollected)
    return [
        item.link_id for item in asked if (item.options or item.slot in plan.counted) and item.link_id not in wording
    ]


def drop_notice(questionnaire: Json) -> None:
    questionnaire["item"] = [item for item in questionnaire["item"] if item["linkId"] != NOTICE_ID]


def _options_by_code(item: Json) -> dict[str, Json]:
    listed = item.get("answerOption", [])
    return (
        {option.code: element for option, element in zip(read_options(item, []), listed, strict=False)}
        if listed
        else {}
    )


def _note_site_rule(declaration: Json, rule: str, text: str) -> None:
    parts = declaration["extension"]
    parts[:] = [part for part in parts if part["url"] != "assumed" or ext.first(part, "rule") != rule]
    parts.append({"url": "siteRule", "valueString": text})
