"""The fields that scores are written to: which are fit for it, and how each wants its number."""

import re
from collections.abc import Sequence

from promsync.errors import InputError
from promsync.instruments.plan import Rule
from promsync.redcap.client import RedcapClient
from promsync.redcap.dictionary import Field
from promsync.redcap.mapping import Mapping
from promsync.scoring.values import Score, round_half_up

_NUMBER = re.compile(r"integer|number(?:_([1-9])dp)?(_comma_decimal)?")


def decimals(field: Field) -> int | None:
    """How many decimals the field's validation insists on."""
    match = _NUMBER.fullmatch(field.validation)
    return 0 if field.validation == "integer" else int(match[1]) if match and match[1] else None


def format_score(score: Score, field: Field) -> str:
    places, text = decimals(field), score.text
    if places is not None and score.answer.weight is not None:
        text = f"{round_half_up(score.answer.weight, places):.{places}f}"
    return text.replace(".", ",") if field.validation.endswith("_comma_decimal") else text


def find_targets(
    client: RedcapClient, mappings: Sequence[Mapping], patient_field: str | None
) -> dict[tuple[str, str], dict[str, Field]]:
    """For each instrument and form, the field of each score."""
    taken = {client.dictionary.record_id, patient_field}
    taken.update(name for mapping in mappings for name in (mapping.date, *(entry.field for entry in mapping.items)))
    targets: dict[tuple[str, str], dict[str, Field]] = {}
    problems = []
    for mapping in mappings:
        fields = targets[mapping.plan.name, mapping.form] = {}
        collected = {entry.item.slot for entry in mapping.items}
        for rule in mapping.plan.rules:
            name = mapping.scores.get(rule.name)
            field = client.dictionary.fields.get(name or "")
            never_scored = rule.reads and all(s < len(mapping.plan.items) and s not in collected for s in rule.reads)
            if not name or (field is None and never_scored):
                continue
            if field is None:
                problem = f"the project has no field {name}; add it as a text field, or leave the score out of [scores]"
            elif name in taken:
                problem = f"{name} already holds an answer, an identifier or another score; choose another field"
            else:
                problem = _unfit(field, rule) or _misplaced(client, field, mapping.form)
                fields[rule.name] = field
            taken.add(name)
            if problem:
                problems.append(f"{mapping.where}: scores.{rule.name}: {problem}")
    if problems:
        raise InputError("\n".join(problems))
    return targets


def _unfit(field: Field, rule: Rule) -> str:
    if field.calculated:
        return f"{field.name} is a calculated field, and REDCap would drop the score; use a plain text field"
    numeric = rule.item.type in ("decimal", "integer", "quantity")
    if field.type not in ("text", "notes") or (
        field.validation and not (numeric and _NUMBER.fullmatch(field.validation))
    ):
        return (
            f"{field.name} cannot hold this score; "
            f"make it a text field{', validated as a number' if numeric else ' with no validation'}"
        )
    return ""


def _misplaced(client: RedcapClient, field: Field, form: str) -> str:
    """A field on another form will do only if it shares every row with the answers."""
    if field.form == form:
        return ""
    if {form, field.form} & client.repeating_forms:
        return f"{field.name} is on {field.form}, whose instances are not those of {form}; move it to {form}"
    if events := client.events_by_form[form] - client.events_by_form[field.form]:
        return f"{field.name} is on {field.form}, which is not in {', '.join(sorted(events))}; add the form there"
    return ""
