"""Is this JSON a Questionnaire at all? Asked of every file that a user supplies, before it is compiled."""

from typing import Any

from promsync.errors import InputError

MAX_DEPTH = 100


def check_structure(document: Any) -> None:
    # Imported here: it takes half a second, and the shipped Questionnaires are checked by the tests.
    from fhir.resources.R4B.questionnaire import Questionnaire
    from pydantic import ValidationError

    if not isinstance(document, dict) or document.get("resourceType") != "Questionnaire":
        raise InputError('is not a FHIR Questionnaire: its resourceType must be "Questionnaire"')
    _check_nesting(document, 1)
    try:
        Questionnaire.model_validate(document)
    except ValidationError as error:
        problems = [
            f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
            for problem in error.errors()
            if not _harmless(problem["type"], problem["loc"])
        ]
        if problems:
            raise InputError("is not a valid R4 Questionnaire: " + "; ".join(problems[:5])) from None
    except (ValueError, TypeError, LookupError, AttributeError):
        raise InputError("is not a valid R4 Questionnaire: an element has the wrong JSON type") from None


def _harmless(kind: str, location: tuple[int | str, ...]) -> bool:
    """Published forms put underscores in variable names and ids, and R5 weights in contained value sets."""
    last = location[-1] if location else ""
    return (kind == "string_pattern_mismatch" and last in ("name", "id")) or (
        kind == "extra_forbidden" and last == "property"
    )


def _check_nesting(value: Any, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"is nested more than {MAX_DEPTH} levels deep, which is the limit")
    if isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            _check_nesting(child, depth + 1)
