"""Other engines must get our scores from our expressions."""

import itertools
import json
import random
import re
from collections import defaultdict

import pytest

import promsync
from promsync.instruments.extensions import CALCULATED, VARIABLE, first, walk
from tests.support import reference
from tests.support.cli import run, write
from tests.support.data import response
from tests.support.peers import node

pytestmark = pytest.mark.conformance


def laid_out(form, answers):
    """Answers in the form's own groups, as a form filler holds them."""
    coded = {key: int(value) if isinstance(value, bool) else value for key, value in answers.items()}
    flat = {item["linkId"]: item for item in response("", coded).get("item", ())}

    def items(parent):
        found = [
            flat.get(item["linkId"], {"linkId": item["linkId"], "item": items(item)}) for item in parent.get("item", ())
        ]
        return [item for item in found if item.get("answer") or item["item"]]

    return response("", {}, questionnaire=form["url"], item=items(form))


def sample(instrument, name, count):
    form, generator = run("instruments", "show", instrument, "--questionnaire").json, random.Random(name)
    responses = [laid_out(form, reference.random_answers(name, generator)) for _ in range(count)]
    loaded = promsync.load_instrument(instrument)
    return form, responses, [loaded.score(each).scores for each in responses]


def fhirpath_js(form, responses):
    expressions = {item["linkId"]: found["expression"] for item in walk(form) if (found := first(item, CALCULATED))}
    return node("evaluate.mjs", {"questionnaire": form, "expressions": expressions, "responses": responses})["scores"]


@pytest.mark.parametrize("name", reference.NAMES)
def test_fhirpath_js_agrees_on_1000_responses(name):
    form, responses, ours = sample(name, name, 1000)
    assert all(
        {each[key] is None for each in ours} == {True, False} for key in ours[0] if (name, key) != ("basis", "total")
    )
    assert fhirpath_js(form, responses) == ours


def test_fhirpath_js_agrees_on_every_method_and_on_weights_that_are_not_codes(tmp_path):
    members = ["q3", "q4", "q7"]
    scales = {
        method.replace("-", "_"): {"members": members, "reversed": ["q4"], "method": method, "min_answered": 2}
        for method in ("sum", "prorated-sum", "mean", "0-100")
    }
    scales["chained"] = {
        "members": ["mean", "q1"],
        "reversed": ["mean"],
        "required": ["q1"],
        "method": "mean",
        "min_answered": 1,
    }
    weights = {item: {str(code): (code - 7) / 8 for code in range(11)} for item in members}
    mapping = write(tmp_path / "m.toml", {"instrument": "basis", "overlay": {"scales": scales, "weights": weights}})
    form, responses, ours = sample(mapping, "basis", 300)
    assert fhirpath_js(form, responses) == ours


@pytest.mark.parametrize("name", reference.NAMES)
def test_lhc_forms_shows_the_same_scores(name):
    form, responses, ours = sample(name, name, 8)
    filled = node("fill.mjs", {"questionnaire": form, "responses": responses})["filled"]
    for theirs, expected in zip(filled, ours, strict=True):
        shown = {item["linkId"]: item["answer"][0].get("valueDecimal") for item in walk(theirs) if item.get("answer")}
        assert {key: shown.get(key) for key in expected} == expected, json.dumps(theirs)


X, Y, N = (f"%resource.descendants().where(linkId = '{link_id}').answer" for link_id in "xyn")
IDIOMS = [
    "%resource.repeat(item).answer.weight().sum()",
    "%resource.repeat(item | answer.item).answer.value.ofType(Coding).count()",
    "%resource.repeat(item).where(linkId = 'x' or linkId = 'y').answer.value.weight().sum()",
    "%resource.item.item.where(linkId in ('x' | 'y')).answer.valueCoding.code.select(toInteger()).sum()",
    "item.item.where(linkId.startsWith('x')).answer.count() + 1",
    f"({X}.value | {Y}.value).count()",
    f"{X}.value.union({Y}.value).code.count()",
    f"{X}.combine({Y}).distinct().value.code.count()",
    f"{X}.value.weight() + {Y}.value.weight()",
    f"{X}.weight().combine({Y}.weight()).aggregate($this + $total, 0)",
    f"{X}.value.code.toDecimal() * {N}.value",
    f"({N}.value / 8).round(2)",
    f"{N}.value div 2 + {N}.value mod 2",
    f"({N}.value - 5).abs().power(2).sqrt().floor()",
    f"{N}.valueInteger.toString().length()",
    f"iif({X}.value.code = {Y}.value.code, 1, 0)",
    f"iif({X}.value.code in ('1' | '2'), 1, 0)",
    f"iif({N}.value > 3 and {X}.exists(), 1, 0)",
    f"iif({N}.value = 0, 1, 0)",
    f"iif({N}.value.ofType(integer).exists(), 1, 0)",
    f"iif({X}.combine({Y}).value.code = ('1' | '2'), 1, 0)",
    f"iif({X}.combine({Y}).value.code != ('1' | '2'), 1, 0)",
    f"iif({X}.exists().toString() = 'true', 1, 0)",
    "%resource.children().children().where(linkId = 'n').answer.value + 1",
    "%resource.item.item.exclude(%resource.item.item.where(linkId = 'n')).answer.value.code.count()",
    "%resource.item.item.intersect(%resource.item.item).answer.value.count()",
    "%resource.item.item.where(answer.exists()).count()",
    "%questionnaire.repeat(item).where(linkId = 'x').answerOption.extension('http://hl7.org/fhir/StructureDefinition/"
    "ordinalValue').value.max()",
    f"%questionnaire.repeat(item).where(linkId = 'x').answerOption.where(valueCoding = {X}.valueCoding)"
    ".extension('http://hl7.org/fhir/StructureDefinition/ordinalValue').value",
    f"iif({N}.value / 3 + {N}.value / 3 + {N}.value / 3 >= 5, 1, 0)",
    f"iif({N}.value / 9 * 9 < 5, 1, 0)",
    f"iif({N}.value / 9 * 9 = 5, 1, 0)",
    f"({N}.value / 15 * 9).floor() + ({N}.value / 15 * 9).truncate()",
    f"({N}.value / 30 * 6).ceiling()",
    f"({N}.value / 15 * 9) div 3",
    f"({N}.value / 15 * 4.5).round()",
    f"{N}.value.power(0.5).round(2)",
    f"({N}.value - 7).power(3)",
    f"({N}.value + 1).power(-1).round(2)",
    f"({N}.value - 1).sqrt()",
    f"(({N}.value + 1).ln() + ({N}.value / 5).exp() + ({N}.value + 3).log(2)).round(2)",
    f"({N}.value / 5).toInteger()",
    f"({N}.value / 2).floor().toString().length()",
    f"{X}.combine({Y}).weight().skip(1).first()",
    f"{X}.combine({Y}).weight().where($this > 0).count()",
    f"{X}.combine({Y}).select(iif(value.code = '1', 2, 1)).sum()",
    f"iif({X}.combine({Y}).all(value.code != '0'), 1, 0)",
    f"iif({X}.combine({Y}).value.code.isDistinct(), 1, 0)",
    f"iif({X}.combine({Y}).select(value.code = '1').anyTrue(), 1, 0)",
    f"iif({X}.exists() xor {Y}.exists(), 1, 0) + iif({N}.value > 1 implies {X}.exists(), 2, 0)",
    f"iif({N}.value > 1 or {X}.value.code = '1', 1, 0) + iif(({N}.value > 1).not(), 2, 0)",
    f"iif({N}.value is integer, 1, 0) + iif({X}.value is Coding, 2, 0)",
    f"({N}.value as integer) + 1",
    f"({N}.value > 1).toInteger()",
    f"({X}.value.code & {Y}.value.code).length()",
    f"iif({X}.value ~ {Y}.value, 1, 0)",
    f"{X}.value.intersect({Y}.value).code.count() + {X}.value.exclude({Y}.value).code.count() * 2",
    "%resource.item.item.where(linkId.matches('^[xy]$') and answer.value.code = '1').count()",
    "%resource.item.item.where((linkId = 'n').not()).answer.count()",
    "%resource.item.item.answer.valueInteger.count()",
    "%resource.descendants().ofType(Coding).count()",
    "%resource.item.item.select(answer.value.weight()).sum()",
    f"iif({X}.value.code.toBoolean(), 1, 0) + iif({N}.value.toBoolean().not(), 2, 0)",
    f"iif({N}.value.convertsToBoolean(), 1, 0) + iif({N}.value.abs().convertsToInteger(), 2, 0)",
    f"iif({X}.exists() = 1, 1, 0) + ({X}.exists() | {N}.value).count()",
    f"iif({N}.value / 2 ~ 3, 1, 0) + iif({X}.combine({Y}).weight() !~ (1.5 | 3), 2, 0)",
    f"{X}.combine({Y}).select({N}.select(value).count() + $index).sum()",
    f"{X}.combine({Y}).select(2).sum()",
    "%resource.item.item.select(item.count() + 1).sum()",
    f"{X}.repeat({N}.value).sum()",
    f"(1 | 2).aggregate({X}.combine({Y}).weight().aggregate($total + $this, 0) + $total, 0)",
    f"({X}.value.code & {Y}.value.code).replace('1', '').length()",
    f"(1 | 2 | 3).take({N}.value.count() - 1).count()",
]


def outcome(instrument, given):
    try:
        return instrument.score(given).scores["s"]
    except promsync.InvalidResponseError:
        return "held"


def test_an_authors_expression_gives_what_fhirpath_js_gives(tmp_path):
    weight = "http://hl7.org/fhir/StructureDefinition/ordinalValue"
    options = [
        {"valueCoding": {"code": str(n)}, "extension": [{"url": weight, "valueDecimal": n * 1.5}]} for n in range(3)
    ]
    questions = [
        *({"linkId": key, "type": "choice", "answerOption": options} for key in "xy"),
        {"linkId": "n", "type": "integer"},
    ]
    form = {
        "resourceType": "Questionnaire",
        "url": "urn:form",
        "status": "active",
        "item": [{"linkId": "g", "type": "group", "item": questions}],
    }
    values = list(itertools.product([None, 0, 1], [None, 1, 2], [None, *({"valueInteger": n} for n in (0, 5))]))
    responses = [laid_out(form, dict(zip("xyn", each, strict=True))) for each in values]
    # On an item, an expression's own context is that item. In a variable at the root, it is the response.
    theirs = node(
        "evaluate.mjs", {"questionnaire": form, "expressions": {text: text for text in IDIOMS}, "responses": responses}
    )["scores"]
    differences = {}
    for text in IDIOMS:
        variable, result = ({"language": "text/fhirpath", "name": "v", "expression": each} for each in (text, "%v"))
        total = {"linkId": "s", "type": "decimal", "extension": [{"url": CALCULATED, "valueExpression": result}]}
        scored = form | {"extension": [{"url": VARIABLE, "valueExpression": variable}], "item": [*form["item"], total]}
        instrument = promsync.load_instrument(write(tmp_path / "q.json", scored))
        if (ours := [outcome(instrument, each) for each in responses]) != [each[text] for each in theirs]:
            differences[text] = ours, [each[text] for each in theirs]
            continue
        # Any item that makes a difference to their result must be among those that we warn of.
        warned = " ".join(instrument.score({}).warnings + list(instrument.score({}).absent.values()))
        for place, link_id in enumerate("xyn"):
            results = defaultdict(set)
            for each, result in zip(values, theirs, strict=True):
                results[repr(each[:place] + each[place + 1 :])].add(result[text])
            assert all(len(same) == 1 for same in results.values()) or re.search(rf"\b{link_id}\b", warned), text
    assert not differences, "\n".join(map(str, differences.items()))


W, D, T, U = (f"%resource.item.where(linkId = '{link_id}').answer.value" for link_id in "wdtu")
TESTS_OF_DATES_AND_QUANTITIES = [
    f"{W} = 80 'kg'",
    f"{W} > 70 'kg'",
    f"{W} in (0 'kg' | 80 'kg')",
    f"{W}.toQuantity('kg').value.round(2) = 68.04",
    f"{D} in (@2020-01-31 | @2021-06-01)",
    f"{D} + 1 month = @2020-02-29",
    f"{D} + 18 years <= @2038-02-01",
    f"{D} < @2020-02",
    f"{T} = {U}",
    f"{T} < {U}",
    f"{T} - 2 days < @2020-01-29T11:00:00Z",
    f"({T} | {U}).count() = 1",
]


def test_dates_and_quantities_compare_as_in_fhirpath_js(tmp_path):
    weights = [(80, "kg"), (80000, "g"), (150, "[lb_av]"), (0, "kg")]
    times = ["2020-01-31T10:00:00Z", "2020-01-31T11:00:00+01:00", "2020-01-31T09:30:00-02:00"]
    choices = {
        "w": [{"valueQuantity": {"value": n, "system": "http://unitsofmeasure.org", "code": u}} for n, u in weights],
        "d": [{"valueDate": day} for day in ("2020-01-31", "2020-02-29", "2020-03-01", "2020")],
        **{key: [{"valueDateTime": time} for time in times] for key in "tu"},
    }
    responses = [
        response("", dict(zip(choices, each, strict=True)), questionnaire=None)
        for each in itertools.product(*choices.values())
    ]
    items = [
        {"linkId": k, "type": t} for k, t in zip(choices, ("quantity", "date", "dateTime", "dateTime"), strict=True)
    ]
    for number, text in enumerate(TESTS_OF_DATES_AND_QUANTITIES):
        extension = {"url": CALCULATED, "valueExpression": {"language": "text/fhirpath", "expression": text}}
        items.append({"linkId": f"s{number}", "type": "boolean", "extension": [extension]})
    form = {"resourceType": "Questionnaire", "status": "active", "item": items}
    instrument = promsync.load_instrument(write(tmp_path / "q.json", form))
    ours = [instrument.score(each).scores for each in responses]
    assert all({True, False} <= {each[name] for each in ours} for name in ours[0])
    assert fhirpath_js(form, responses) == ours
