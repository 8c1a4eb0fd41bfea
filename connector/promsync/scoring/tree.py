"""Answers laid out as the items of a QuestionnaireResponse."""

from collections.abc import Callable, Sequence

from promsync.instruments.extensions import Json
from promsync.instruments.plan import BLANK, Answer, Node


def response_items(
    nodes: Sequence[Node],
    answers: Sequence[Answer],
    element: Callable[[int, Answer], Json] = lambda _, answer: answer.element,
) -> list[Json]:
    """Unanswered items are left out, and so are slots beyond `answers`."""
    items = []
    for node in nodes:
        slot = node.slot
        answer = answers[slot] if slot is not None and slot < len(answers) else BLANK
        children = response_items(node.children, answers, element) if node.children else None
        if slot is not None and answer is not BLANK:
            elements = [element(slot, part) for part in answer.parts] if answer.parts else [element(slot, answer)]
            if children:
                elements[0] = {**elements[0], "item": children}
            items.append({"linkId": node.link_id, "answer": elements})
        elif children:
            items.append({"linkId": node.link_id, "item": children})
    return items
