"""Run a declared scale."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from promsync.instruments.options import plain
from promsync.instruments.plan import BLANK, Answer, Member, Rule, Scale
from promsync.scoring.values import Result, Score, absent, number_text, round_half_up

# Scales have few distinct sums, so nearly every score is one that was made before.
_MAX_REMEMBERED = 2000


def picker(slots: Sequence[int]) -> Callable[[Sequence[Any]], Sequence[Any]]:
    """Like itemgetter, but one slot gives a sequence too."""
    return itemgetter(*slots) if len(slots) > 1 else itemgetter(slice(slots[0], slots[0] + 1))


def numeric_score(exact: float, scale: Scale | None = None) -> Score:
    value, text = round_half_up(exact), number_text(exact)
    bands = [band.label for band in (scale.bands if scale else ()) if value >= band.start]
    return Score(value, Answer(text, exact, text, {"valueDecimal": plain(exact)}), text, bands[-1] if bands else None)


def combine(scale: Scale, total: float, count: int) -> float:
    if scale.method == "sum":
        return total
    if scale.method == "mean":
        return total / count
    prorated = total * len(scale.members) / count
    if scale.method == "prorated-sum":
        return prorated
    assert scale.sum_range
    low, high = scale.sum_range
    return (prorated - low) * 100 / (high - low)


def counted(member: Member, weight: float) -> float:
    return weight if member.turn is None else member.turn - weight


def scale_runner(rule: Rule, scale: Scale) -> Callable[[Result], Score]:
    pick = picker([member.slot for member in scale.members])
    turns = [(place, member.turn) for place, member in enumerate(scale.members) if member.turn is not None]
    size = len(scale.members)
    lenient = scale.method != "sum" and not any(member.required for member in scale.members)
    # By the number of members answered, and then by their sum.
    remembered: list[dict[float, Score]] = [{} for _ in range(size + 1)]

    def run(sheet: Result) -> Score:
        values = pick(sheet.weights)
        if turns:
            values = list(values)
            for place, turn in turns:
                if values[place] is not None:
                    values[place] = turn - values[place]
        try:
            total, count = sum(values), size
        except TypeError:  # Some member has no value.
            total, count = sum(filter(None, values)), size - values.count(None)
            if (count < scale.min_answered or not lenient) and (refusal := _check_gaps(rule, scale, sheet, count)):
                return refusal
        try:
            return remembered[count][total]
        except KeyError:
            score = numeric_score(combine(scale, total, count), scale)
            if len(remembered[count]) < _MAX_REMEMBERED:
                remembered[count][total] = score
            return score

    return run


def why_uncounted(sheet: Result, slot: int) -> str:
    if slot in sheet.disabled:
        return "does not apply"
    if slot >= len(sheet.plan.items):
        code = sheet.scores[sheet.plan.at(slot).link_id].absent_code
        return "does not apply" if code == "not-applicable" else "absent"
    if slot in sheet.response.uncollected:
        return "not collected"
    return "unanswered" if sheet.answers[slot] is BLANK else "not applicable"


def _check_gaps(rule: Rule, scale: Scale, sheet: Result, count: int) -> Score | None:
    gaps = [member for member in scale.members if sheet.weights[member.slot] is None]
    lacking = [member for member in gaps if member.required]
    if count >= scale.min_answered and not lacking:
        if scale.method == "sum" and (
            skipped := [m.link_id for m in gaps if why_uncounted(sheet, m.slot) in ("unanswered", "absent")]
        ):
            sheet.warnings.append(f"{rule.name} is a sum without {', '.join(skipped)}, so it may be too low.")
        return None
    by_cause: dict[str, list[str]] = {}
    for member in lacking or gaps:
        by_cause.setdefault(why_uncounted(sheet, member.slot), []).append(member.link_id)
    code = "unknown"
    if by_cause.keys() <= {"does not apply", "not applicable"}:
        code = "not-applicable"
    elif by_cause.keys() == {"not collected"}:
        code = "not-asked"
    causes = "; ".join(f"{cause}: {', '.join(names)}" for cause, names in by_cause.items())
    if lacking:
        return absent(code, f"a part that it needs is missing ({causes})")
    return absent(code, f"{count} of {len(scale.members)} answered, and it needs {scale.min_answered} ({causes})")
