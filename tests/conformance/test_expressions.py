"""Other engines must get our scores from our expressions."""

import json
import random

import pytest

import promsync
from promsync.instruments.extensions import CALCULATED, first, walk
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
