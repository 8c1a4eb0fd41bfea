"""Whatever they are given, our parsers give a result or our own error."""

import json
from contextlib import suppress
from copy import deepcopy
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from promsync.dates import is_fhir_date, read_date
from promsync.errors import InputError, InvalidResponseError
from promsync.redcap.authoring.logic import Question, enablement
from promsync.redcap.dictionary import parse_choices
from tests.support.cli import ROOT, run, write
from tests.support.data import response

json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 12)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.sampled_from(["", "3", "NA", "q3", "x", "é\n"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(
                [
                    "linkId",
                    "answer",
                    "item",
                    "code",
                    "value",
                    "valueCoding",
                    "valueQuantity",
                    "extension",
                    "url",
                    "reference",
                ]
            ),
            inner,
            max_size=3,
        )
    ),
    max_leaves=5,
)


def pieces(*parts):
    return st.lists(st.sampled_from(parts), max_size=14).map("".join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers")


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


def mutated(document, data):
    """With one part replaced by anything, or removed."""
    parent = document = deepcopy(document)
    *steps, last = data.draw(st.sampled_from(list(places(document))))
    for step in steps:
        parent = parent[step]
    if data.draw(st.booleans()):
        del parent[last]
    else:
        parent[last] = data.draw(json_values)
    return document


@given(
    st.dictionaries(
        st.from_regex(r"-?[A-Za-z0-9]{1,4}", fullmatch=True), st.from_regex(r"[a-zé]+(, [a-z]+)?", fullmatch=True)
    ),
    st.sampled_from(["|", " | ", "|\n"]),
)
def test_choice_lists_come_back_whole(choices, separator):
    assert parse_choices(separator.join(f"{code}, {label}" for code, label in choices.items())) == choices


@given(pieces("1", "a", ",", "|", " ", "\n", "\\n", "<b>", "&amp;"))
def test_any_choice_list(text):
    with suppress(InputError):
        assert all(code and code == code.strip() for code in parse_choices(text))


@given(
    st.dates(date(1970, 1, 1), date(2060, 1, 1)),
    st.sampled_from(
        ["%Y-%m-%d", "%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%a %d %b %Y %H:%M"]
    ),
)
def test_a_date_is_read_rightly_or_not_at_all(day, pattern):
    try:
        assert read_date(day.strftime(pattern)) == day.isoformat()
    except InvalidResponseError as error:
        assert "--date-order" in str(error)
        assert read_date(day.strftime(pattern), order=lambda: "dmy" if pattern[1] == "d" else "mdy") == day.isoformat()


@settings(max_examples=500)
@given(
    st.text(max_size=12)
    | pieces("2026", "02", "31", "0", "-", "/", " ", "T", "10:30", "25:00", "pm", "Z", "+99:00", "may", "٣")
)
def test_any_date(text):
    with suppress(InvalidResponseError):
        assert is_fhir_date(read_date(text))


@given(pieces("[a]", "[a(1)]", "[z]", "=", "<>", ">", "'1'", "''", "2", " and ", " or ", "(", ")"))
def test_any_branching_logic(text):
    with suppress(InputError):
        assert bool(enablement(text, {"a": Question("choice", {"1": "1", "3": "3"})})) == bool(text.strip())


HEADER = "record_id,redcap_repeat_instance,voils_extent_2,voils_extent_3,voils_extent_5,voils_complete\n"


@settings(max_examples=250)
@given(
    st.binary(max_size=60)
    | pieces("1", "2", ",", ",,", ";", '"', "\n", "\r", "\0", "²", "1e99", "\ufeff", "1,1,2,2,2,2\n").map(
        lambda body: (HEADER + body).encode()
    )
)
def test_any_table(folder, content):
    (folder / "t").write_bytes(content)
    ran = run("score", folder / "t", "-i", "voils", "--format", "json", expect=None)
    assert ran.code != 3
    assert all(
        "error" in line or line["scores"]["extent"] is None or 1 <= line["scores"]["extent"] <= 5 for line in ran.lines
    )


RESPONSE = response(
    "basis",
    {"q3": 3, "sym_a": True, "weight_kg": {"valueQuantity": {"value": 70, "code": "kg"}}, "total": {"valueDecimal": 3}},
    author={"identifier": {"value": "a"}},
)


@settings(max_examples=300)
@given(st.data(), st.sampled_from(["json", "fhir", "csv"]))
def test_any_response(folder, data, output):
    path = write(folder / "r.json", mutated(RESPONSE, data))
    assert run("score", path, "-i", "basis", "--format", output, "--measurements", expect=None).code != 3


def small_questionnaire():
    document = json.loads((ROOT / "questionnaires" / "voils.json").read_text("utf-8"))
    gate = {"enableWhen": [{"question": "extent_2", "operator": "exists", "answerBoolean": True}]}
    items = [
        item | {"answerOption": item["answerOption"][:2]}
        for item in document["item"]
        if item["linkId"] in ("extent_2", "extent_3", "extent_5")
    ]
    return document | {"item": [items[0], items[1] | gate, items[2], document["item"][-1]]}


@settings(max_examples=300)
@given(st.data())
def test_any_questionnaire(folder, data):
    path = write(folder / "q.json", mutated(small_questionnaire(), data))
    given = write(
        folder / "r.json", response("voils", {"extent_2": 1, "extent_3": 1, "extent_5": 1}, questionnaire=None)
    )
    assert run("score", given, "-i", path, "--format", "fhir", expect=None).code != 3
