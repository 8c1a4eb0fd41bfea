"""Parse a QuestionnaireResponse, but leave its items as JSON text.

Building the items takes most of the time of parsing, and the answer reader knows nearly all of them by their text.
"""

from typing import Any, TypedDict

import msgspec
import orjson

Unparsed = msgspec.Raw


class _Response(TypedDict, total=False):
    resourceType: Any
    id: Any
    meta: Any
    implicitRules: Any
    language: Any
    contained: Any
    extension: Any
    modifierExtension: Any
    identifier: Any
    basedOn: Any
    partOf: Any
    questionnaire: Any
    status: Any
    subject: Any
    encounter: Any
    authored: Any
    author: Any
    source: Any
    item: list[Unparsed]


_decode = msgspec.json.Decoder(_Response).decode


def parse_resource(text: str | bytes) -> Any:
    """Anything else, or anything faulty, is parsed whole."""
    try:
        resource = _decode(text)
        if resource["resourceType"] == "QuestionnaireResponse":
            return resource
    except (msgspec.MsgspecError, KeyError, RecursionError):
        pass
    return orjson.loads(text)
