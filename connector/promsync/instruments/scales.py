"""The scale extension: a site's way to write one, and the compiler's way to read one."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, get_args

from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Band, Item, Member, Method, Plan, Scale

METHODS: tuple[str, ...] = get_args(Method)
LISTING = "list"
# Keys as a TOML file has them, with the sub-extension and the FHIR type of each.
PARTS = {
    "members": ("member", "valueString"),
    "reversed": ("reversed", "valueString"),
    "required": ("required", "valueString"),
    "method": ("method", "valueCode"),
    "min_answered": ("minAnswered", "valueInteger"),
    "component_of": ("componentOf", "valueString"),
}
_KNOWN = {url for url, _ in PARTS.values()} | {"band", "assumed", "siteRule"}


def declare(declaration: Json, settings: Mapping[str, Any]) -> None:
    """Write `PARTS` keys, and `bands` as {label: lowest score}, into a scale extension."""
    for key, setting in settings.items():
        if key == "bands":
            url = "band"
            parts = [
                {"extension": [{"url": "label", "valueString": label}, {"url": "from", "valueDecimal": start}]}
                for label, start in setting.items()
            ]
        else:
            url, kind = PARTS[key]
            parts = [{kind: value} for value in (setting if isinstance(setting, list) else [setting])]
        ext.remove(declaration, url)
        declaration.setdefault("extension", []).extend({"url": url, **part} for part in parts)


def assume(declaration: Json, rule: str, text: str) -> None:
    """`rule` is the setting by which a site overrides the assumption."""
    parts = [{"url": "rule", "valueCode": rule}, {"url": "text", "valueString": text}]
    declaration.setdefault("extension", []).append({"url": "assumed", "extension": parts})


def read_remarks(declaration: Json) -> tuple[str, ...]:
    assumed = [f"Assumed: {ext.first(part, 'text')}" for part in ext.find(declaration, "assumed")]
    return (*assumed, *(f"Site rule: {text}" for text in ext.values(declaration, "siteRule")))


def read_members(declaration: Json, items: Mapping[str, Item]) -> list[Item]:
    names = ext.values(declaration, "member")
    if unknown := [part["url"] for part in declaration.get("extension", ()) if part["url"] not in _KNOWN]:
        raise InputError(f"its scale has the unknown part {unknown[0]}; use {', '.join(sorted(_KNOWN))}")
    if not names:
        raise InputError("its scale has no member; list the items that it is made of")
    if unknown := [str(name) for name in names if not isinstance(name, str) or name not in items]:
        raise InputError(f"unknown member {', '.join(unknown)}; a member is the linkId of a question or a score")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"member {', '.join(twice)} is listed twice; list it once")
    return [items[name] for name in names]


def read_scale(declaration: Json, items: Mapping[str, Item]) -> Scale:
    members = read_members(declaration, items)
    names = [item.link_id for item in members]
    turned, required = ext.values(declaration, "reversed"), ext.values(declaration, "required")
    if strays := [str(name) for name in (*turned, *required) if name not in names]:
        raise InputError(f"{', '.join(strays)} is reversed or required, but is not a member; add it or remove it")
    method = ext.first(declaration, "method")
    if method not in METHODS:
        raise InputError(f"its method must be one of {', '.join(METHODS)}")
    least = ext.first(declaration, "minAnswered", len(members))
    if not isinstance(least, int) or not 1 <= least <= len(members):
        raise InputError(f"the number that must be answered has to be from 1 to {len(members)}")
    for item in members:
        _check_weights(item)
    ranges = {i.link_id: (i.low, i.high) for i in members if i.low is not None and i.high is not None}
    if unbounded := [name for name in (names if method == "0-100" else turned) if name not in ranges]:
        raise InputError(f"{', '.join(unbounded)} needs a lowest and a highest value to be reversed or rescaled")
    if method in ("prorated-sum", "0-100") and least < len(members) and len(set(ranges.values())) > 1:
        raise InputError("its members differ in range, so one cannot stand in for another; require them all")
    sum_range = None
    if len(ranges) == len(members):
        sum_range = (sum(low for low, _ in ranges.values()), sum(high for _, high in ranges.values()))
    if method == "0-100" and sum_range and sum_range[0] == sum_range[1]:
        raise InputError("its members have only one weight, so there is no range to rescale")
    return Scale(
        members=tuple(
            Member(name, item.slot, name in required, sum(ranges[name]) if name in turned else None)
            for name, item in zip(names, members, strict=True)
        ),
        method=method,
        min_answered=least,
        sum_range=sum_range,
        bands=_bands(declaration),
    )


def score_range(scale: Scale) -> tuple[float, float] | tuple[None, None]:
    if scale.sum_range is None:
        return None, None
    if scale.method == "0-100":
        return 0, 100
    divisor = len(scale.members) if scale.method == "mean" else 1
    return scale.sum_range[0] / divisor, scale.sum_range[1] / divisor


def reversed_unevenly(plan: Plan) -> list[str]:
    """Members that one scale reverses and another does not, which is more often a slip than a rule."""
    members = [member for rule in plan.rules if rule.scale for member in rule.scale.members]
    return sorted({m.link_id for m in members if m.turn is None} & {m.link_id for m in members if m.turn is not None})


def unweighted_codes(item: Item) -> list[str]:
    return [o.code for o in item.options if o.weight is None and o.code != ext.NOT_APPLICABLE]


def _check_weights(item: Item) -> None:
    if not item.options and item.type not in ("integer", "decimal"):
        raise InputError(f"member {item.link_id} has neither weighted options nor a number; it cannot be scored")
    if codes := unweighted_codes(item):
        raise InputError(
            f"member {item.link_id} is only partly weighted: give a weight to {', '.join(codes)} "
            f"(only {ext.NOT_APPLICABLE} may lack one)"
        )


def _bands(declaration: Json) -> tuple[Band, ...]:
    bands = [Band(ext.first(band, "label"), ext.first(band, "from")) for band in ext.find(declaration, "band")]
    if not all(isinstance(band.label, str) and isinstance(band.start, int | float) for band in bands):
        raise InputError("each band needs a label, and the lowest score in it as `from`")
    if len({band.start for band in bands}) < len(bands):
        raise InputError("two bands start at the same score; give each its own")
    return tuple(sorted(bands, key=lambda band: band.start))
