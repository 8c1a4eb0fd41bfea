"""What every TOML file that users write has in common: unknown keys are errors, and errors name the key."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from promsync.errors import InputError


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


_S = TypeVar("_S", bound=Section)


def parse_section(model: type[_S], document: dict[str, Any], where: str, context: Any = None) -> _S:
    try:
        return model.model_validate(document, context=context)
    except ValidationError as error:
        # Pydantic's own text repeats the value, which may be a secret.
        lines = [_describe(dict(problem), document) for problem in error.errors(include_input=False)]
        raise InputError("\n".join(f"{where}: {line}" for line in dict.fromkeys(lines))) from None


def _describe(problem: dict[str, Any], document: Any) -> str:
    key = ""
    for position, step in enumerate(problem["loc"], 1):
        if isinstance(step, int) and isinstance(document, list):
            key, document = f"{key}[{step + 1}]", document[step]
        elif isinstance(document, dict) and step in document:
            key, document = f"{key}.{step}", document[step]
        elif position == len(problem["loc"]) and problem["type"] == "missing":
            key = f"{key}.{step}"
        # Any other step is pydantic's name for a branch of a union, which the user never wrote.
    message = {
        "extra_forbidden": "unknown key; check its spelling, or remove it",
        "missing": "this key is required; add it",
        "union_tag_not_found": "add the key `type`",
    }.get(problem["type"], problem["msg"].removeprefix("Value error, "))
    if problem["type"] == "union_tag_invalid":
        key, message = f"{key}.type", f"must be one of {problem['ctx']['expected_tags']}"
    return f"{key.lstrip('.')}: {message}" if key else message
