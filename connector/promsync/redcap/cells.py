"""Read one cell of an export: codes, labels, missing data codes and dates."""

import re
from collections.abc import Callable, Collection
from typing import Generic, TypeVar

from promsync.errors import InvalidResponseError
from promsync.instruments.plan import BLANK, Answer
from promsync.redcap.dictionary import Field
from promsync.redcap.mapping import ItemField
from promsync.scoring import answers
from promsync.scoring.answers import fold, match_code, read_number

_T = TypeVar("_T")
# The codes that REDCap offers. Its NA is left out, since here that is an answer which only some items allow.
_STANDARD = "NI INV UNK NASK ASKU NAV MSK NAVU NP QS QI TRC UNC DER PINF NINF OTH"
STANDARD_MISSING_CODES = tuple(_STANDARD.split())
_TICKS = {"": False, "0": False, "unchecked": False, "no": False, "false": False}
_TICKS |= {"1": True, "checked": True, "yes": True, "true": True}
_MAX_REMEMBERED = 4096


class Remembering(dict[str, _T], Generic[_T]):
    """A column holds few distinct values, so each is worked out once."""

    def __init__(self, read: Callable[[str], _T]) -> None:
        self._read = read

    def __missing__(self, text: str) -> _T:
        value = self._read(text)
        if len(self) < _MAX_REMEMBERED and len(text) < 100:
            self[text] = value
        return value


def is_missing(text: str, missing_codes: Collection[str]) -> bool:
    labelled = re.search(r"\(([^()]+)\)\s*$", text)  # A label export writes "Unknown (UNK)".
    return not fold(text) or match_code(labelled[1] if labelled else text, missing_codes) is not None


def is_ticked(text: str, label: str = "") -> bool:
    ticked = _TICKS.get(match_code(text, _TICKS) or fold(text), True if fold(text) == fold(label) else None)
    if ticked is None:
        raise InvalidResponseError("is not an allowed answer; allowed: 0, 1")
    return ticked


class CellReader:
    def __init__(
        self, entry: ItemField, field: Field | None, missing_codes: Collection[str], read_date: Callable[[str], str]
    ) -> None:
        self._item, self._codes, self._read_date = entry.item, entry.codes, read_date
        self._choices = field.choices if field and field.name == entry.field else {}
        self._missing_codes = () if field and "@NOMISSING" in field.annotation.upper() else missing_codes

    def raw(self, text: str) -> Answer:
        if read_number(text) is not None:  # Among codes, a number is a code, even if some label spells it.
            return self._by_code(text) or self._other(text)
        return self._by_code(text) or self._by_label(text) or self._other(text)

    def labelled(self, text: str) -> Answer:
        """In a label export "3" is a label first, and its code may well be 4."""
        by_code, by_label = self._by_code(text), self._by_label(text)
        if by_code and by_label and by_code is not by_label and not self._choices:
            raise InvalidResponseError("could be a code or a label; give the project's dictionary with --dictionary")
        return by_label or by_code or self._other(text)

    def _by_code(self, text: str) -> Answer | None:
        if self._codes is None:
            return answers.option_by_code(self._item, text)
        if (code := match_code(text, self._codes)) is None:
            return None
        return answers.option_by_code(self._item, self._codes[code]) or BLANK

    def _by_label(self, text: str) -> Answer | None:
        if not fold(text):
            return BLANK
        codes = [code for code, label in self._choices.items() if match_code(text, [label])]
        meanings = {self._by_code(code) if self._item.options else self._other(code) for code in codes}
        if len(meanings) > 1:
            raise InvalidResponseError("is a label that two choices share; export the raw codes instead")
        if meanings:
            return meanings.pop()
        return answers.option_by_label(self._item, text)

    def _other(self, text: str) -> Answer:
        if is_missing(text, self._missing_codes):
            return BLANK
        if self._item.type in ("date", "dateTime"):
            return answers.from_text(self._item, self._read_date(text))
        if self._codes is not None:
            raise InvalidResponseError(f"is not an allowed answer; allowed: {', '.join(self._codes)}")
        return answers.from_text(self._item, text)
