"""The order in which gates and rules run: each after whatever it reads."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from promsync.errors import InputError
from promsync.instruments.plan import Gate, Item, Rule

Step = Gate | Rule


def order_steps(gates: Sequence[Gate], rules: Sequence[Rule], items: Mapping[str, Item]) -> tuple[Step, ...]:
    steps: list[Step] = [*gates, *rules]
    writers: dict[int, list[Step]] = {rule.item.slot: [rule] for rule in rules}
    for gate in gates:
        for slot in gate.slots:
            writers.setdefault(slot, []).append(gate)
    after = {step: [writer for slot in _reads(step, items) for writer in writers.get(slot, ())] for step in steps}
    for rule in rules:
        after[rule] += writers[rule.item.slot][1:]
    _sorted(after)
    # An expression that does not name all it reads may read anything, so it goes as late as it can.
    for step in reversed(steps):
        if step.expression and (step.expression.sweeps or step.expression.names - items.keys()):
            waiting = _waiting_for(step, after)
            after[step] += [other for other in steps if other not in waiting]
    return _sorted(after)


def _reads(step: Step, items: Mapping[str, Item]) -> list[int]:
    named = sorted(items[name].slot for name in (step.expression.names if step.expression else ()) if name in items)
    if isinstance(step, Gate):
        return named + [condition.slot for condition in step.conditions]
    return named + [member.slot for member in (step.scale.members if step.scale else ())]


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
