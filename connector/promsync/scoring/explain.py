"""Rules in words, and a result as a paper scoring sheet would show it."""

from promsync.instruments.plan import BLANK, Member, Rule, Scale
from promsync.scoring.scales import counted, why_uncounted
from promsync.scoring.values import Result, number_text


def describe(rule: Rule) -> str:
    scale = rule.scale
    if scale is None:
        return "the form's own expression" if rule.expression else "stated by the form when its conditions hold"
    members, size = ", ".join(map(_term, scale.members)), len(scale.members)
    if size == 1 and scale.method in ("sum", "mean"):
        return members
    method = {
        "sum": f"sum of {members}",
        "mean": f"mean of {members}",
        "prorated-sum": f"mean of {members}, times {size}",
        "0-100": f"mean of {members}, rescaled to 0–100",
    }[scale.method]
    needs = f"all {size}" if scale.min_answered == size else f"at least {scale.min_answered} of {size}"
    required = [member.link_id for member in scale.members if member.required]
    return f"{method}; needs {needs}" + (f", among them {', '.join(required)}" if required else "")


def explain(result: Result) -> str:
    lines = []
    for rule in result.plan.rules:
        score = result.scores[rule.name]
        lines.append(f"{rule.name}: {describe(rule)}")
        if rule.scale:
            lines += _arithmetic(result, rule.scale, score.answer.weight)
        elif rule.expression:
            lines += [_line(result, slot) for slot in rule.reads] + [f"  {rule.expression.text}"]
        band = f" ({score.band})" if score.band else ""
        lines.append(f"  absent: {score.reason}" if score.value is None else f"  score {score.text}{band}")
        lines += [f"  {remark}" for remark in rule.remarks]
    for listing in result.plan.listings:
        lines.append(f"{listing.name}: reported one by one, with no total")
        lines += [_line(result, slot) for slot in listing.slots if result.answers[slot] is not BLANK] or [
            "  none answered"
        ]
        lines += [f"  {remark}" for remark in listing.remarks]
    return "\n".join(lines + [f"Warning: {warning}" for warning in result.warnings])


def _term(member: Member) -> str:
    return member.link_id if member.turn is None else f"{_shown(member.turn)} − {member.link_id}"


def _shown(number: float) -> str:
    return number_text(number, 4)


def _line(result: Result, slot: int, member: Member | None = None) -> str:
    name, weight, answer = result.plan.at(slot).link_id, result.weights[slot], result.answers[slot]
    if weight is None:
        shown = why_uncounted(result, slot) if answer is BLANK or member else answer.display
    elif member and member.turn is not None:
        shown = f"{_shown(member.turn)} − {_shown(weight)} = {_shown(counted(member, weight))}"
    else:
        shown = _shown(weight)
    return f"  {name:<24} {shown}"


def _arithmetic(result: Result, scale: Scale, exact: float | None) -> list[str]:
    lines = [_line(result, member.slot, member) for member in scale.members]
    values = [counted(m, weight) for m in scale.members if (weight := result.weights[m.slot]) is not None]
    size, total = len(scale.members), sum(values)
    if exact is None or (size == 1 and scale.method != "0-100"):
        return lines
    lines.append(f"  subtotal {' + '.join(map(_shown, values))} = {_shown(total)}")
    if scale.method == "mean":
        lines.append(f"  {_shown(total)} ÷ {len(values)} = {_shown(exact)}")
    elif scale.method != "sum" and len(values) < size:
        mean = total / len(values)
        lines.append(
            f"  each missing item takes the mean of the others: {_shown(total)} ÷ {len(values)} = {_shown(mean)}"
        )
        lines.append(f"  {_shown(total)} + {size - len(values)} × {_shown(mean)} = {_shown(mean * size)}")
        total = mean * size
    if scale.method == "0-100" and scale.sum_range:
        low, high = scale.sum_range
        above_floor = f"({_shown(total)} − {_shown(low)})" if low else _shown(total)
        lines.append(f"  {above_floor} × 100 ÷ {_shown(high - low)} = {_shown(exact)}")
    return lines
