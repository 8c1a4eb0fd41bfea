"""A project's data dictionary."""

import html
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from promsync.errors import InputError
from promsync.scoring.answers import fold

# The API's name for each column, and the download's.
COLUMNS = {
    "field_name": "Variable / Field Name",
    "form_name": "Form Name",
    "section_header": "Section Header",
    "field_type": "Field Type",
    "field_label": "Field Label",
    "select_choices_or_calculations": "Choices, Calculations, OR Slider Labels",
    "field_note": "Field Note",
    "text_validation_type_or_show_slider_number": "Text Validation Type OR Show Slider Number",
    "text_validation_min": "Text Validation Min",
    "text_validation_max": "Text Validation Max",
    "identifier": "Identifier?",
    "branching_logic": "Branching Logic (Show field only if...)",
    "required_field": "Required Field?",
    "custom_alignment": "Custom Alignment",
    "question_number": "Question Number (surveys only)",
    "matrix_group_name": "Matrix Group Name",
    "matrix_ranking": "Matrix Ranking?",
    "field_annotation": "Field Annotation",
}
_ESSENTIAL = ("field_name", "form_name", "field_type", "field_label", "select_choices_or_calculations")
_NO_AMOUNT = re.compile(
    r"\bn/a\b|(not|n't) (appl|relevant|sure|know)|refused|^declined?$|unknown|unsure|not to (say|answer)|no answer"
)
_FIXED_CHOICES = {"yesno": {"1": "Yes", "0": "No"}, "truefalse": {"1": "True", "0": "False"}}


def _letters(header: str) -> str:
    return re.sub(r"[^a-z]", "", fold(header))


_API_NAMES = {_letters(header): name for name, download in COLUMNS.items() for header in (name, download)}


def column_name(header: str) -> str | None:
    """The API's name for a header of either style."""
    return _API_NAMES.get(_letters(header))


def plain_text(label: str) -> str:
    return " ".join(html.unescape(re.sub(r"</?[a-zA-Z][^<>]*>", " ", label)).split())


def is_no_amount(label: str) -> bool:
    """Does a choice read like a way of not answering? Only English is recognised."""
    return bool(_NO_AMOUNT.search(fold(label)))


def parse_choices(text: str) -> dict[str, str]:
    """`code, label | code, label`, as {code: label}."""
    choices: dict[str, str] = {}
    for choice in re.split(r"\||\\n" if "|" in text else r"\\n|[\r\n]", text):
        code, comma, label = (part.strip() for part in choice.partition(","))
        if code in choices or (comma and not code):
            raise InputError("its choices have a code that is empty or used twice; give each choice its own")
        if code:
            choices[code] = plain_text(label) if comma else code
    return choices


def checkbox_column(field: str, code: str) -> str:
    return f"{field}___{re.sub(r'[^a-z0-9]', '_', code.lower())}"


@dataclass(frozen=True)
class Field:
    name: str
    form: str
    type: str
    label: str
    choice_text: str
    validation: str
    minimum: str
    maximum: str
    branching: str
    annotation: str

    @cached_property
    def choices(self) -> dict[str, str]:
        """Parsed on demand, so that a fault in a field that we never read stops nothing."""
        if self.type not in ("radio", "dropdown", "checkbox"):
            return _FIXED_CHOICES.get(self.type, {})
        try:
            return parse_choices(self.choice_text)
        except InputError as error:
            raise InputError(f"dictionary field {self.name}: {error}") from None

    @property
    def limits(self) -> tuple[str, str]:
        return (self.minimum or "0", self.maximum or "100") if self.type == "slider" else (self.minimum, self.maximum)

    @property
    def calculated(self) -> bool:
        return self.type == "calc" or bool(re.search(r"@CALC(TEXT|DATE)", self.annotation, re.IGNORECASE))

    @property
    def columns(self) -> list[str]:
        if self.type == "checkbox":
            return [checkbox_column(self.name, code) for code in self.choices]
        return [] if self.type == "descriptive" else [self.name]


class Dictionary:
    def __init__(self, rows: Iterable[Mapping[str, object]], where: str) -> None:
        """`rows` are keyed by the API's column names."""
        self.fields: dict[str, Field] = {}
        for row in rows:
            if lacking := [COLUMNS[name] for name in _ESSENTIAL if name not in row]:
                raise InputError(f'{where} lacks the column "{lacking[0]}"; download the data dictionary again')
            cell = {name: str(row.get(name) or "").strip() for name in COLUMNS}
            name = cell["field_name"].lower()
            if not name or name in self.fields:
                raise InputError(f'{where}: the field name "{name}" is empty or stands twice; give each its own')
            self.fields[name] = Field(
                name=name,
                form=cell["form_name"].lower(),
                type=cell["field_type"].lower(),
                label=plain_text(cell["field_label"]),
                choice_text=cell["select_choices_or_calculations"],
                validation=cell["text_validation_type_or_show_slider_number"].lower(),
                minimum=cell["text_validation_min"],
                maximum=cell["text_validation_max"],
                branching=cell["branching_logic"],
                annotation=cell["field_annotation"],
            )
        if not self.fields:
            raise InputError(f"{where} has no field; download the data dictionary again")
        self.record_id = next(iter(self.fields))
        self.forms = list(dict.fromkeys(field.form for field in self.fields.values()))

    def field_of(self, column: str) -> Field | None:
        """The field that an export column belongs to."""
        box = self.fields.get(column.partition("___")[0])
        return self.fields.get(column) or (box if box and column in box.columns else None)

    def on_form(self, form: str) -> list[Field]:
        if form not in self.forms:
            raise InputError(f"the dictionary has no form {form}; its forms are {', '.join(self.forms)}")
        return [field for field in self.fields.values() if field.form == form and field.name != self.record_id]
