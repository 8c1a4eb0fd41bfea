"""The order in which gates and rules run: each after whatever it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from promsync.errors import InputError
from promsync.instruments.plan import Gate, Item, Rule

Step = Gate | Rule


def without_later_scores(gates: Sequence[Gate], rules: Sequence[Rule], items: Mapping[str, Item]) -> tuple[Rule, ...]:
    """A wide path may pass scores that are built on its own result. It does not read those."""
    after = _by_name(gates, rules, items)

    def narrowed(rule: Rule) -> Rule:
        later = {step.item.slot for step in _waiting_for(rule, after) if isinstance(step, Rule)}
        return replace(rule, reads=tuple(slot for slot in rule.reads if slot not in later))

    return tuple(narrowed(rule) if rule.expression else rule for rule in rules)


def order_steps(gates: Sequence[Gate], rules: Sequence[Rule], items: Mapping[str, Item]) -> tuple[Step, ...]:
    after, writers = _by_name(gates, rules, items), _writers(gates, rules)
    # Paths may seem to read each other's results. The narrower one is then the likelier to be right.
    by_path = sorted((step for step in reversed(after) if step.expression), key=lambda step: len(step.reads))
    wishes = [(step, [writer for slot in step.reads for writer in writers.get(slot, ())]) for step in by_path]
    for step, earlier in [*wishes, *((rule, gates) for rule in rules if rule.expression)]:
        if missing := [other for other in earlier if other not in after[step]]:
            waiting = _waiting_for(step, after)
            after[step] += [other for other in missing if other not in waiting]
    return _sorted(after)


def read_too_early(steps: Sequence[Step]) -> set[int]:
    """Slots whose gate depends on a score that reads them."""
    read: set[int] = set()
    early: set[int] = set()
    for step in steps:
        early |= read.intersection(step.slots if isinstance(step, Gate) else ())
        read.update(step.reads)
    return early


def _writers(gates: Sequence[Gate], rules: Sequence[Rule]) -> dict[int, list[Step]]:
    writers: dict[int, list[Step]] = {rule.item.slot: [rule] for rule in rules}
    for gate in gates:
        for slot in gate.slots:
            writers.setdefault(slot, []).append(gate)
    return writers


def _by_name(gates: Sequence[Gate], rules: Sequence[Rule], items: Mapping[str, Item]) -> dict[Step, list[Step]]:
    """What each step must wait for, since it names it."""
    steps: list[Step] = [*gates, *rules]
    writers = _writers(gates, rules)
    after = {step: [writer for slot in _named(step, items) for writer in writers.get(slot, ())] for step in steps}
    for rule in rules:
        after[rule] += writers[rule.item.slot][1:]
    return after


def _named(step: Step, items: Mapping[str, Item]) -> list[int]:
    if step.expression is None:
        return list(step.reads)
    named = {items[name].slot for name in step.expression.names if name in items}
    named.update(condition.slot for condition in (step.conditions if isinstance(step, Gate) else ()))
    return [slot for slot in step.reads if slot in named]


def _waiting_for(step: Step, after: Mapping[Step, list[Step]]) -> set[Step]:
    waiting = {step}
    for other in _sorted(after):
        if not waiting.isdisjoint(after[other]):
            waiting.add(other)
    return waiting


def _sorted(after: Mapping[Step, list[Step]]) -> tuple[Step, ...]:
    try:
        return tuple(TopologicalSorter(after).static_order())
    except CycleError as error:
        names = [step.link_id if isinstance(step, Gate) else step.name for step in error.args[1]]
        raise InputError(f"these items depend on each other in a cycle: {' -> '.join(names)}; break it") from None
