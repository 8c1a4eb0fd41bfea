"""A new version of a Questionnaire, with only the items that were kept."""

from collections.abc import Collection, Sequence
from copy import deepcopy
from math import ceil

from promsync.analysis.data import ScaleData
from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments import scales
from promsync.instruments.calculated import with_expressions
from promsync.instruments.compiler import compile_plan, slug
from promsync.instruments.extensions import Json
from promsync.instruments.options import plain
from promsync.instruments.plan import Plan, Rule


def shorten(plan: Plan, dropped: Collection[str], version: str) -> Json:
    questionnaire, gone, changed = deepcopy(plan.questionnaire), set(dropped), set(dropped)
    sources = {item["linkId"]: item for item in ext.walk(questionnaire)}
    for rule in (step for step in plan.steps if isinstance(step, Rule)):
        if changed.isdisjoint(plan.at(slot).link_id for slot in rule.reads):
            continue
        if rule.scale is None:
            raise InputError(
                f"{rule.name} is computed by an expression, which cannot be shortened; declare it as a scale"
            )
        changed.add(rule.name)
        if not _shorten_scale(sources[rule.name], rule, gone):
            gone.add(rule.name)
    _remove(questionnaire, gone)
    for warning in ext.find(questionnaire, ext.WARNING):
        if any(gone.intersection(ext.values(clause, "item")) for clause in warning["extension"]):
            questionnaire["extension"].remove(warning)  # It was written for the longer form.
    for holder in (questionnaire, *(sources[name] for name in changed - gone)):
        # A standard code names the full form's score, which this no longer is.
        holder["code"] = [
            coding for coding in holder.get("code", ()) if not changed or coding.get("system", "").startswith(plan.base)
        ]
        for key in [key for key in ("code", "extension") if holder.get(key) == []]:
            del holder[key]
    questionnaire |= {"id": plan.name, "version": version, "status": "draft"}
    try:
        return with_expressions(compile_plan(questionnaire, base=plan.base))
    except InputError as error:
        raise InputError(f"the kept items make no scoreable form: {error}. Keep more with --overrides") from None


def from_table(data: Sequence[ScaleData], name: str) -> Plan:
    """An instrument for a plain table: each scale is the mean of its items."""
    items: dict[str, Json] = {}
    for column in (column for scale in data for column in scale.columns):
        ends = [(url, end) for url, end in ((ext.MINIMUM, column.low), (ext.MAXIMUM, column.high)) if end is not None]
        limits = [{"url": url, "valueInteger" if column.levels else "valueDecimal": plain(end)} for url, end in ends]
        kind = "integer" if column.levels else "decimal"
        items[column.name] = {
            "linkId": column.name,
            "text": column.label,
            "type": kind,
            **({"extension": limits} if limits else {}),
        }
    for scale in data:
        declaration: Json = {"url": ext.SCALE}
        members, turned = [c.name for c in scale.columns], [c.name for c in scale.columns if c.reversed]
        scales.declare(declaration, {"members": members, "reversed": turned, "method": "mean"})
        link_id = f"{scale.name}_score" if scale.name in items else scale.name
        items[link_id] = {
            "linkId": link_id,
            "text": scale.name,
            "type": "decimal",
            "readOnly": True,
            "extension": [declaration],
        }
    name = slug(name).replace("_", "-").encode("ascii", "ignore").decode()[:64] or "table"
    header = {"resourceType": "Questionnaire", "id": name, "url": f"{ext.BASE}/Questionnaire/{name}", "status": "draft"}
    return compile_plan({**header, "item": list(items.values())})


def _shorten_scale(source: Json, rule: Rule, gone: set[str]) -> bool:
    assert rule.scale
    scale, declaration = rule.scale, ext.find(source, ext.SCALE)[0]
    kept = [member for member in scale.members if member.link_id not in gone]
    settings = {
        "members": [member.link_id for member in kept],
        "reversed": [member.link_id for member in kept if member.turn is not None],
        "required": [member.link_id for member in kept if member.required],
        "min_answered": max(1, ceil(scale.min_answered * len(kept) / len(scale.members))),
        "bands": {},  # Cut-offs were set for the full form.
    }
    scales.declare(declaration, settings)
    if len(kept) < len(scale.members):
        scales.assume(
            declaration, "members", f"{rule.name} was shortened by item analysis, and needs the same share answered."
        )
    return bool(kept)


def _remove(parent: Json, gone: set[str]) -> None:
    for item in parent.get("item", ()):
        _remove(item, gone)
    parent["item"] = [
        i for i in parent.get("item", ()) if i["linkId"] not in gone and (i["type"] != "group" or "item" in i)
    ]
    if not parent["item"]:
        del parent["item"]
