"""The example export, saved in every way that people save it, must give the clean file's result."""

import csv
import gzip
import io
import json
import re
from datetime import date
from functools import cache

import openpyxl
import pytest

from promsync.files import limits
from tests.support.cli import EXAMPLES, run, score, write
from tests.support.data import project, read_csv, voils, write_csv
from tests.support.redcap import field, metadata_from_csv

IDS = {"1": "007", "2": "José-Müller"}
DICTIONARY = EXAMPLES / "redcap-dictionary.csv"


def example_rows():
    rows = list(csv.reader((EXAMPLES / "redcap-export.csv").read_text("utf-8").splitlines()))
    return [[IDS.get(row[0], row[0]), *(re.sub(r"^(2026-03)-0", r"\1-2", cell) for cell in row[1:])] for row in rows]


def text_of(rows=None, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows(rows or example_rows())
    return out.getvalue()


def with_cells(change):
    header, *rows = example_rows()
    return [
        header,
        *(
            [row[0], *(change(name, cell) if cell else "" for name, cell in zip(header[1:], row[1:], strict=True))]
            for row in rows
        ),
    ]


def with_dates(pattern):
    return text_of(
        with_cells(lambda name, cell: date.fromisoformat(cell).strftime(pattern) if name.endswith("_date") else cell)
    )


def numbers(change):
    return with_cells(lambda _, cell: change(cell) if re.fullmatch(r"\d+", cell) else cell)


@cache
def fields():
    return {meta["field_name"]: meta for meta in metadata_from_csv(DICTIONARY.read_text("utf-8"))}


def as_label(name, cell):
    if name.endswith("_complete"):
        return {"0": "Incomplete", "2": "Complete"}[cell]
    listed = (
        "1, Yes | 0, No"
        if fields()[name]["field_type"] == "yesno"
        else fields()[name]["select_choices_or_calculations"]
    )
    return dict(choice.strip().split(", ", 1) for choice in listed.split("|") if choice).get(cell, cell)


def workbook(title=False, more_sheets=()):
    def typed(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return date.fromisoformat(cell)
        return float(cell) if re.fullmatch(r"[\d.]+", cell) else cell or None

    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in [["Export of 3 April"], []] * title + example_rows():
        book.active.append([typed(cell) for cell in row])
    book.active.cell(2 + 2 * title, 1).number_format = "000"
    for rows in more_sheets:
        sheet = book.create_sheet(index=0)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def as_json(number=str):
    header, *rows = example_rows()
    return json.dumps(
        [
            {
                name: cell if place == 0 or not cell.isdigit() else number(cell)
                for place, (name, cell) in enumerate(zip(header, row, strict=True))
            }
            for row in rows
        ]
    )


VARIANTS = {
    **{
        name: lambda name=name: text_of().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda: text_of(lineterminator="\r\n"),
    "cr": lambda: text_of(lineterminator="\r"),
    "gzip": lambda: gzip.compress(text_of().encode("utf-16")),
    **{f"delimiter {d!r}": lambda d=d: text_of(delimiter=d) for d in ";\t|"},
    "sep line": lambda: "sep=;\n" + text_of(delimiter=";"),
    "all quoted": lambda: text_of(quoting=csv.QUOTE_ALL),
    "title": lambda: 'Clinic export, "final" v2\n\n' + text_of(delimiter=";"),
    "empty rows": lambda: text_of().replace("\n", "\n\n,,,\n") + "\x1a",
    "spare delimiter": lambda: text_of().replace("\n", ",\n"),
    "spaces": lambda: text_of([[f" {cell}\xa0" for cell in row] for row in example_rows()]),
    "upper-case header": lambda: text_of([[name.upper() for name in example_rows()[0]], *example_rows()[1:]]),
    "columns reordered": lambda: text_of([row[::-1] for row in example_rows()]),
    "index column": lambda: text_of([[str(n or ""), *row] for n, row in enumerate(example_rows())]),
    "3.0": lambda: text_of(numbers(lambda cell: f"{cell}.0")),
    "3,0": lambda: text_of(numbers(lambda cell: f"{cell},0"), delimiter=";"),
    "labels": lambda: text_of(with_cells(lambda name, cell: as_label(name, cell).swapcase())),
    "checked": lambda: text_of(
        with_cells(lambda name, cell: ("Unchecked", "Checked")[int(cell)] if "_sym_" in name else cell)
    ),
    "missing codes": lambda: text_of().replace("NA,7,,2", "NA,7,UNK,2"),
    **{
        f"dates {p}": lambda p=p: with_dates(p)
        for p in ("%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%Y-%m-%d 00:00:00")
    },
    "xlsx": workbook,
    "xlsx with a title and notes": lambda: workbook(True, [[["Notes", "by whom"], ["none", "nobody"]]]),
    "json": as_json,
    "json numbers": lambda: as_json(int),
}


@pytest.fixture
def clean(tmp_path):
    lines = score(write(tmp_path / "clean.csv", text_of()))
    assert (len(lines), lines[0]["response"], lines[0]["date"], lines[0]["scores"]["total"]) == (
        14,
        "007",
        "2026-03-22",
        7.58,
    )
    return lines


def saved(tmp_path, content, name="export"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_result(tmp_path, clean, variant):
    content = VARIANTS[variant]()
    assert content != text_of()
    assert score(saved(tmp_path, content)) == clean


def test_a_label_export_is_read_with_its_dictionary(tmp_path, clean):
    header, *rows = with_cells(as_label)
    path = saved(
        tmp_path,
        text_of([[fields()[name]["field_label"] if name in fields() else "Complete?" for name in header], *rows]),
    )
    assert "--dictionary" in run("score", path, expect=2).err
    assert score(path, "--dictionary", DICTIONARY) == clean


def test_a_label_export_of_one_form_whose_numeric_labels_are_not_its_codes(tmp_path):
    listed = " | ".join(f"{n + 1}, {n}" for n in range(11))
    items = [field(f"d{n}", "das", "radio", listed, field_label=f"Item {n}") for n in range(1, 9)]
    dictionary = write_csv(
        tmp_path / "d.csv",
        [field("pid", "start", field_label="ID"), field("other", "start", field_label="Item 1"), *items],
    )
    codes = {str(n + 1): n for n in range(11)}
    mapping = write(
        tmp_path / "m.toml",
        {"instrument": "das", "items": {f"q{n}": {"field": f"d{n}", "codes": codes} for n in range(1, 9)}},
    )
    header = "ID,Event Name," + ",".join(f"Item {n}" for n in range(1, 9)) + ",Complete?\n"
    (line,) = score(
        saved(tmp_path, header + "1,Visit 1 (Arm 2: Control)," + "3," * 8 + "Complete\n"),
        "--mapping",
        mapping,
        "--dictionary",
        dictionary,
    )
    assert (line["event"], line["scores"]["symptom_attribution"]) == ("visit_1_arm_2", 3)
    raw_header = "pid," + ",".join(f"d{n}" for n in range(1, 9)) + ",das_complete\n"
    (line,) = score(saved(tmp_path, raw_header + "1," + "3," * 8 + "Complete\n"), "--mapping", mapping, expect=1)
    assert "could be a code or a label" in line["error"]


def shifted_labels(tmp_path, text):
    """Scores a form whose labels 1–4 stand for the codes 0–3."""
    items = [
        field(name.lower(), "f", "radio", "0, 1 | 1, 2 | 2, 3 | 3, 4", field_label=name) for name in ("Pain", "Sleep")
    ]
    dictionary = write_csv(tmp_path / "d.csv", [field("record_id", "f", field_label="Record ID"), *items])
    scales = write(tmp_path / "s.toml", {"form": "f", "scales": {"total": {"members": ["pain", "sleep"]}}})
    run("instruments", "from-redcap", scales, "--dictionary", dictionary, "--out", tmp_path)
    return score(saved(tmp_path, text), "-i", tmp_path / "f.toml", "--dictionary", dictionary)


@pytest.mark.parametrize(
    "text",
    [
        "Record ID,Pain,Sleep\n1,1,1\n2,3,2\n",
        "Record ID,Pain,Sleep\n1,0,0\n2,2,1\n",
        "record_id,pain,sleep\n1,0,0\n2,2,1\n",
    ],
)
def test_labels_are_told_from_codes_without_a_status_column(tmp_path, text):
    assert [line["scores"]["total"] for line in shifted_labels(tmp_path, text)] == [0, 3]


def test_event_labels_that_begin_alike_stay_apart(tmp_path):
    events = ("Baseline assessment at home", "Follow-up assessment month 3", "Follow-up assessment month 6")
    text = "Record ID,Event Name,Pain,Sleep,Complete?\n" + "".join(f"1,{event},1,1,Complete\n" for event in events)
    assert [line["event"] for line in shifted_labels(tmp_path, text)] == [
        "baseline_assessmen_arm_1",
        "followup_assessmen_arm_1",
        "followup_assessment_month_6_arm_1",
    ]


@pytest.mark.parametrize("variant", ["api headers", "semicolons in utf-16", "title", "json"])
def test_a_dictionary_however_it_was_saved(tmp_path, clean, variant):
    text = DICTIONARY.read_text("utf-8")
    path = {
        "api headers": lambda: write_csv(tmp_path / "d", list(fields().values())),
        "semicolons in utf-16": lambda: saved(
            tmp_path, text_of(list(csv.reader(text.splitlines())), delimiter=";").encode("utf-16"), "d"
        ),
        "title": lambda: saved(tmp_path, "Our dictionary\n\n" + text, "d"),
        "json": lambda: write(tmp_path / "d", list(fields().values())),
    }[variant]()
    assert score(tmp_path / "clean.csv", "--dictionary", path) == clean


def small(tmp_path, *changes):
    return write_csv(
        tmp_path / "e.csv", [{"record_id": n, **voils(2), **change} for n, change in enumerate(changes, 1)]
    )


def test_day_and_month_are_never_guessed(tmp_path):
    path = small(tmp_path, {"voils_date": "01/02/2026"})
    assert "--date-order" in score(path, expect=1)[0]["error"]
    assert [score(path, "--date-order", order)[0]["date"] for order in ("dmy", "mdy")] == ["2026-02-01", "2026-01-02"]
    assert score(small(tmp_path, {"voils_date": "01/02/2026"}, {"voils_date": "13/02/2026"}))[0]["date"] == "2026-02-01"


def test_a_two_digit_year_between_dashes_could_stand_at_either_end(tmp_path):
    path = small(tmp_path, {"voils_date": "26-03-02"})
    assert "--date-order" in score(path, expect=1)[0]["error"]
    assert [score(path, "--date-order", order)[0]["date"] for order in ("ymd", "dmy")] == ["2026-03-02", "2002-03-26"]
    assert score(small(tmp_path, {"voils_date": "25/03/26"}))[0]["date"] == "2026-03-25"


def test_an_uncertain_code_page_matters_only_where_it_could_change_an_id(tmp_path):
    text = small(tmp_path, {"note": "Пациент чувствует себя хорошо"}, {"record_id": "Иванов"}).read_text("utf-8")
    path = saved(tmp_path, text.encode("cp1251"))
    plain, accented = score(path, expect=1)
    assert plain["scores"] == {"extent": 2}
    assert "--encoding" in accented["error"]
    assert score(path, "--encoding", "cp1251")[1]["response"] == "Иванов"


def test_a_projects_own_missing_codes(tmp_path):
    path = small(tmp_path, {"voils_extent_3": "-99"}, {"voils_extent_3": "NA"})
    assert all("voils_extent_3" in line["error"] for line in score(path, expect=1))
    assert [line["scores"] for line in score(path, "--missing-codes", "-99,NA")] == [{"extent": None}] * 2


@pytest.mark.parametrize(
    ("spoil", "code", "message"),
    [
        (lambda text: text.replace("voils_date", "voils_extent_3"), 2, "column voils_extent_3 twice"),
        (lambda text: text.replace("voils_extent_3", "other"), 2, "no column voils_extent_3"),
        (lambda text: text.replace("voils_complete", "voil_complete"), 2, "correct `form`"),
        (lambda text: text.replace("\n2,", "\n1,"), 1, "row 3 is a duplicate"),
        (lambda text: text.replace("\n2,4,2,", "\n2,4,"), 1, "row 3 has 5 cells where the header has 6"),
        (lambda text: text.replace("\n2,4,", "\n2,4,0,"), 1, "row 3 has 7 cells"),
        (lambda text: text.replace("\n2,", "\n,"), 1, "row 3 has no record_id"),
        (lambda text: text.replace("\n2,", '\n"2,'), 2, "stray quotation mark"),
        (lambda text: text.replace("record_id,", "").replace("\n1,", "\n"), 2, "no record id column"),
    ],
)
def test_damage_is_named_and_never_taken_for_unanswered_items(tmp_path, spoil, code, message):
    ran = run("score", saved(tmp_path, spoil(small(tmp_path, {}, {}, {}).read_text())), "--format", "json", expect=code)
    assert message in ran.out + ran.err
    assert all(line["scores"] == {"extent": 2} for line in ran.lines if "scores" in line)


def test_an_optional_column_that_the_dictionary_has_must_be_in_the_export(tmp_path):
    dictionary = write_csv(tmp_path / "d.csv", project("voils"))
    assert "no column voils_reason_1" in run("score", small(tmp_path, {}), "--dictionary", dictionary, expect=2).err
    reasons = {f"voils_reason_{number}": "" for number in range(1, 24)}
    assert (
        "voils_extent_1, voils_extent_4, which no score needs"
        in run("score", small(tmp_path, reasons), "--dictionary", dictionary).err
    )


def test_workbooks_that_cannot_be_read_safely_say_why(tmp_path, clean):
    twice = saved(tmp_path, workbook(more_sheets=[example_rows()[:2]]))
    assert "--sheet" in run("score", twice, expect=2).err
    assert score(twice, "--sheet", "Sheet") == clean
    assert "formulas" in run("score", saved(tmp_path, workbook(more_sheets=[[["=1+1"]]])), expect=2).err


@pytest.mark.parametrize("record", ["=1+1", "+1", "-1+1", "@SUM(A1)"])
def test_output_csv_opens_in_excel_and_runs_no_formula(tmp_path, record):
    out = run("score", small(tmp_path, {"record_id": record}, {"record_id": "José"}), "--format", "csv").out
    assert out.startswith("\ufeffresponse,")
    assert [(row["response"], row["extent"]) for row in read_csv(saved(tmp_path, out))] == [
        (f"'{record}", "2"),
        ("José", "2"),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"record_id,voils_extent_2\n" + b"x" * (limits.LINE_BYTES + 2 * limits.MIB), "line over the limit"),
        (lambda: b"a," * (limits.COLUMNS + 1), "columns, which is the limit"),
        (lambda: b"", "is empty"),
        (lambda: b"[" * 5000, "not valid JSON"),
        (lambda: gzip.compress(b"record_id\n" * 1000)[:-20], "cut-off gzip"),
        (lambda: b"\xd0\xcf\x11\xe0....", "save it as .xlsx"),
        (lambda: b"\x89PNG\0\0\0\1\2\3\4\5\6\7" * 9, "not a text file"),
    ],
)
def test_what_is_past_a_limit_or_no_table_is_refused(tmp_path, content, message):
    assert message in run("score", saved(tmp_path, content()), expect=2).err


def test_a_packed_file_is_measured_unpacked(tmp_path):
    path = saved(tmp_path, gzip.compress(b"a,b\n" * (limits.DOCUMENT_BYTES // 3), 1), "d.gz")
    assert "over the limit of 32 MiB" in run("score", small(tmp_path, {}), "--dictionary", path, expect=2).err
