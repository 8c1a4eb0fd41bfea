"""The one scoring engine."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

from promsync.errors import InvalidResponseError
from promsync.instruments.extensions import NOT_APPLICABLE
from promsync.instruments.order import read_too_early
from promsync.instruments.plan import BLANK, Answer, Gate, Plan, Rule
from promsync.scoring.conditions import blanks_needed, clause_test, holds
from promsync.scoring.scales import scale_runner
from promsync.scoring.values import Response, Result, Score, absent

_DISABLED = absent("not-applicable", "it does not apply, given the other answers")


def score(response: Response) -> Result | None:
    """None if the response is withdrawn or invalid. Scoring can itself find it invalid, and sets `problem`."""
    if response.problem or response.withdrawn or response.plan is None:
        return None
    try:
        return _scorer(response.plan)(response)
    except InvalidResponseError as error:
        response.problem = str(error)
        return None


@lru_cache(maxsize=256)
def _scorer(plan: Plan) -> Callable[[Response], Result]:
    """Look everything up once, since a million responses may follow."""
    steps = [
        (partial(_apply_gate, step), "", -1) if isinstance(step, Gate) else (_runner(step), step.name, step.item.slot)
        for step in plan.steps
    ]
    cautions = [(each.text, blanks_needed(each), [clause_test(c) for c in each.clauses]) for each in plan.cautions]
    # By the number of blanks, the warnings that could apply.
    possible = [
        [(text, tests) for text, least, tests in cautions if blanks >= least]
        for blanks in range(len(plan.by_link_id) + 1)
    ]
    pending = [BLANK] * len(plan.rules)
    in_form_order = {rule.name: _DISABLED for rule in plan.rules}

    def run(response: Response) -> Result:
        answers = [*response.answers, *pending]
        weights = [answer.weight for answer in answers]
        scores = in_form_order.copy()
        sheet = Result(plan, response, answers, weights, scores, [*response.warnings])
        for step, name, slot in steps:
            if slot not in sheet.disabled and (outcome := step(sheet)) is not None:
                scores[name] = outcome
                answers[slot] = answer = outcome.answer
                weights[slot] = answer.weight
        for text, tests in possible[answers.count(BLANK)] if cautions else ():
            for test in tests:
                if not test(sheet):
                    break
            else:
                sheet.warnings.append(text)
        if response.carried:
            sheet.warnings += [
                f"The response carries its own {plan.at(slot).link_id}, which differs from the one computed here."
                for slot, theirs in response.carried.items()
                if _differs(theirs, answers[slot])
            ]
        return sheet

    early = {slot for slot in read_too_early(plan.steps) if slot < len(plan.items)}
    return partial(_without_stale, run, early) if early else run


def _without_stale(run: Callable[[Response], Result], early: set[int], response: Response) -> Result:
    """When a stale answer was counted before its gate closed, start again without it."""
    sheet = run(response)
    stale = sorted(slot for slot in early & sheet.disabled if response.answers[slot] is not BLANK)
    if not stale:
        return sheet
    answers = [BLANK if slot in stale else answer for slot, answer in enumerate(response.answers)]
    warnings = [*response.warnings, *(_ignored(sheet.plan, slot) for slot in stale)]
    sheet = _without_stale(run, early, replace(response, answers=answers, warnings=warnings))
    if not sheet.disabled.issuperset(stale):
        link_id = sheet.plan.at(stale[0]).link_id
        raise InvalidResponseError(f"{link_id} applies only if its own answer is left out; correct the form's rules")
    sheet.response = response
    return sheet


def _ignored(plan: Plan, slot: int) -> str:
    return f"{plan.at(slot).link_id} does not apply, given the other answers, so its answer was ignored."


def _runner(rule: Rule) -> Callable[[Result], Score | None]:
    if rule.scale:
        return scale_runner(rule, rule.scale)
    if rule.expression:
        from promsync.scoring.expressions import run_expression

        return partial(run_expression, rule, rule.expression)
    assert rule.fixed
    verdict = Score(rule.fixed.display, rule.fixed, rule.fixed.display)
    return lambda _: verdict


def _apply_gate(gate: Gate, sheet: Result) -> None:
    outcomes = (holds(condition, sheet) for condition in gate.conditions)
    is_open = all(outcomes) if gate.needs_all or not gate.conditions else any(outcomes)
    if is_open and gate.expression:
        from promsync.scoring.expressions import is_true

        is_open = is_true(gate.expression, sheet, gate.link_id)
    if is_open:
        return
    sheet.disabled = sheet.disabled.union(gate.slots)
    for slot in gate.slots:
        if sheet.answers[slot] is not BLANK:
            if sheet.answers[slot].code != NOT_APPLICABLE:
                sheet.warnings.append(_ignored(sheet.plan, slot))
            sheet.answers[slot], sheet.weights[slot] = BLANK, None


def _differs(theirs: Answer, ours: Answer) -> bool:
    if theirs.weight is None or ours.weight is None:
        return theirs.code != ours.code
    return abs(theirs.weight - ours.weight) > 0.00501  # Theirs may be rounded to two decimals.
