"""Questionnaires that others wrote. Reference values are those published with the files."""

import json
from itertools import permutations

import pytest

import promsync
from tests.support.cli import reference_data, run, score, write
from tests.support.data import coded, response

CORE = "http://hl7.org/fhir/StructureDefinition/"
SDC = "http://hl7.org/fhir/uv/sdc/StructureDefinition/sdc-questionnaire-"


def read(name):
    return json.loads(reference_data(f"fhir/{name}.json").read_text("utf-8"))


def expression(text, url=SDC + "calculatedExpression", **more):
    return {"url": url, "valueExpression": {"language": "text/fhirpath", "expression": text, **more}}


def choice(link_id, url=CORE + "ordinalValue", **more):
    options = [
        {"valueCoding": {"code": code}, "extension": [{"url": url, "valueDecimal": n}]} for n, code in enumerate("abc")
    ]
    return {"linkId": link_id, "type": "choice", "answerOption": options} | more


def computed(link_id, text, kind="decimal"):
    return {"linkId": link_id, "type": kind, "extension": [expression(text)]}


def answer_of(link_id):
    return f"%resource.item.where(linkId = '{link_id}').answer"


@pytest.fixture
def load(tmp_path):
    def load(*items, **more):
        document = {"resourceType": "Questionnaire", "status": "active", "item": list(items)} | more
        return promsync.load_instrument(write(tmp_path / "form.json", document))

    return load


@pytest.mark.parametrize("form", ["lforms/phq9", "us-core/Questionnaire-phq-9-example"])
def test_the_us_core_phq9_response_totals_12_under_its_loinc_code(form):
    arguments = (
        reference_data("fhir/us-core/QuestionnaireResponse-phq-9-example.json"),
        "-i",
        reference_data(f"fhir/{form}.json"),
    )
    (line,) = score(*arguments)
    assert (line["scores"], line["warnings"]) == ({"/44261-6": 12}, [])
    resources = run("score", *arguments, "--format", "fhir", "--validate").lines
    for ours, model in zip(resources, ("panel-example-44249-1", "item-example-44261-6"), strict=True):
        theirs = read(f"us-core/Observation-PHQ9-{model}")
        assert ours["code"]["coding"][0]["code"] == theirs["code"]["coding"][0]["code"]
        assert ours["subject"]["reference"] == theirs["subject"]["reference"]
    assert coded(resources, "44261-6")[0]["valueQuantity"]["value"] == 12


def test_the_authors_zero_for_a_skipped_item_is_followed_with_warnings():
    given = read("us-core/QuestionnaireResponse-phq-9-example")
    del given["item"][0]
    result = promsync.load_instrument(reference_data("fhir/lforms/phq9.json")).score(given)
    assert result.scores == {"/44261-6": 10}
    assert "/44250-9 unanswered" in result.warnings[0]
    assert "carries its own" in result.warnings[1]


def test_a_total_is_not_guessed_when_another_number_might_belong_in_it(tmp_path):
    form = reference_data("fhir/us-core/Questionnaire-AUDIT-C.json")
    given = reference_data("fhir/us-core/QuestionnaireResponse-AUDIT-C.json")
    assert "has no score" in run("score", given, "-i", form, expect=2).err
    scales = {"/75626-2": {"members": ["/68517-2", "/68519-8", "/68520-6"]}}
    (line,) = score(given, "-i", write(tmp_path / "m.toml", {"instrument": str(form), "overlay": {"scales": scales}}))
    assert (line["scores"], line["warnings"]) == ({"/75626-2": 0}, [])


@pytest.mark.parametrize(
    ("yes", "negative", "positive"), [(5, None, "positive."), (4, None, "positive."), (3, "negative.", None)]
)
def test_a_verdict_enabled_by_a_calculated_value(yes, negative, positive):
    instrument = promsync.load_instrument(reference_data("fhir/lforms/enableWhenOnCalculatedValueFromFHIRPath.json"))
    fruits = ("Q1apples", "Q2berries", "Q3cherries", "Q4dates", "Q5figs")
    result = instrument.score({fruit: "LA33-6" if place < yes else "LA32-8" for place, fruit in enumerate(fruits)})
    assert result.scores == {
        "fruitScore": yes,
        "negResultInterpretation": negative,
        "posResultInterpretation": positive,
    }
    verdicts = [o.valueCodeableConcept.coding[0].code for o in result.observations() if o.valueCodeableConcept]
    assert verdicts == ["10828004" if positive else "260385009"]


def test_weights_are_found_wherever_they_sit(tmp_path):
    form = read("fhirpath-js/questionnaire-R4")
    form["extension"].append(expression("%context.repeat(item).answer.weight().sum()", CORE + "variable", name="all"))
    form["item"].append(computed("total", "%all"))
    result = promsync.load_instrument(write(tmp_path / "q.json", form)).score(
        read("fhirpath-js/questionnaire-response-R4")
    )
    assert result.scores == {"total": 65432211}
    assert "link-1.1.1 carries a weight that differs" in result.warnings[0]


@pytest.mark.parametrize("name", ["GAD7", "GDS"])
def test_cql_is_refused_by_name(name):
    assert "CQL" in run("instruments", "check", reference_data(f"fhir/asbi/1_Questionnaire-{name}.json"), expect=2).out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{}.sum()", None),
        ("(2.5).round()", 3),
        ("(0.125).round(2)", 0.13),
        ("1 / 0", None),
        ("-7 mod 2", -1),
        ("(1 / 3 * 9).floor()", 3),
        ("iif(1 / 3 + 1 / 3 + 1 / 3 >= 1, 1, 0)", 1),
        ("0.007184 * 70.power(0.425) * 175.power(0.725)", 1.85),
        ("(-2).power(2)", 4),
        (f"%resource.item.answer.valueCoding.extension('{CORE}itemWeight').value.aggregate($this + $total, 0)", 3),
        (f"%resource.item.answer.extension.where(url = '{CORE}ordinalValue').value.aggregate($this + $total, 0)", 3),
        (f"%resource.descendants().extension('{CORE}ordinalValue').value.sum()", 3),
        ("%resource.repeat(item | answer.item).answer.value.code.count()", 2),
        ("%resource.item.answer.weight().sum()", 3),
        ("%resource.item.answer.value.ordinal().max()", 2),
        ("%resource.item.answer.valueCoding.weight().avg()", 1.5),
        ("%resource.defineVariable('n', item.count()).select(%n * 2)", 4),
        (f"-({answer_of('x')}.weight())", -1),
        ("%resource.select(item.where(linkId != 'x').combine(item).count())", 3),
        (r"iif('\u00e9' = 'é', 1, 0)", 1),
        ("(0.1 | 0.2).exclude(1 / 10).count()", 1),
        ("iif(%qitem.extension.value.language = 'text/fhirpath', 1, 0)", 1),
        ("%resource.item.answer.value.code.ofType(string).count()", 2),
    ],
)
def test_fhirpathpy_is_mended(load, text, expected):
    instrument = load(choice("x"), choice("y", CORE + "itemWeight"), computed("s", text))
    assert instrument.score({"x": "b", "y": "c"}).scores["s"] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + 2 junk", "not valid FHIRPath"),
        ("1 +", "not valid FHIRPath"),
        ("%patient.birthDate", "%patient"),
        ("%resource.subject.resolve()", r"resolve\(\)"),
        ("today()", r"today\(\)"),
        (answer_of("typo") + ".weight()", "unknown item typo"),
        (answer_of("s") + ".value + 1", "cycle"),
        ("(" * 2000 + "1" + ")" * 2000, "nested too deeply"),
    ],
)
def test_what_cannot_be_evaluated_is_refused_on_load(load, text, message):
    with pytest.raises(promsync.InputError, match=message):
        load(choice("x"), computed("s", text))


def test_chained_scores_run_in_the_order_that_they_need(load):
    band = computed("band", f"iif({answer_of('double')}.value > 3, 'high', 'low')", "string")
    instrument = load(
        band,
        computed("double", f"{answer_of('raw')}.value * 2"),
        computed("raw", "%resource.item.answer.weight().sum()"),
        choice("x"),
    )
    assert instrument.score({"x": "c"}).scores == {"band": "high", "double": 4, "raw": 2}


@pytest.mark.parametrize(
    "gate",
    [
        {"enableWhen": [{"question": "x", "operator": "!=", "answerCoding": {"code": "a"}}]},
        {"extension": [expression(f"{answer_of('x')}.weight() > 0", SDC + "enableWhenExpression")]},
    ],
)
def test_a_stale_answer_in_a_disabled_group_never_counts(load, gate):
    group = {"linkId": "g", "type": "group", "item": [choice("y")]} | gate
    instrument = load(computed("s", "%resource.repeat(item).answer.weight().sum()"), group, choice("x"))
    assert instrument.score({"x": "b", "y": "c"}).scores == {"s": 3}
    result = instrument.score({"x": "a", "y": "c"})
    assert result.scores == {"s": 0}
    assert [warning[:16] for warning in result.warnings] == ["y does not apply"]


def starting(prefix, then="weight()"):
    return f"%resource.repeat(item).where(linkId.startsWith('{prefix}')).answer.{then}.sum()"


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_scores_do_not_depend_on_the_order_of_the_items(load, order):
    gated = choice("b1", enableWhen=[{"question": "sub_a", "operator": ">=", "answerDecimal": 2}])
    scores = [
        computed("sub_a", starting("a")),
        computed("sub_b", starting("b")),
        computed("total", starting("sub", "value")),
    ]
    instrument = load(choice("a1"), gated, choice("b2"), *(scores[place] for place in order))
    assert instrument.score({"a1": "c", "b1": "c", "b2": "b"}).scores == {"sub_a": 2, "sub_b": 3, "total": 5}
    assert instrument.score({"a1": "b", "b1": "c", "b2": "b"}).scores == {"sub_a": 1, "sub_b": 1, "total": 2}


@pytest.mark.parametrize("test", ["$this.linkId.startsWith('a')", "linkId.startsWith(%prefix)"])
def test_a_total_waits_for_a_subscale_whose_items_are_chosen_indirectly(load, test):
    part = computed("sub", f"%resource.item.where({test}).answer.where(value.exists()).count()")
    prefix = [expression("'a'", CORE + "variable", name="prefix")]
    instrument = load(computed("total", starting("sub", "value")), choice("a1"), choice("b1"), part, extension=prefix)
    assert instrument.score({"a1": "a", "b1": "a"}).scores == {"total": 1, "sub": 1}


def test_a_wide_path_reads_text_scores_but_not_scores_built_on_it(load):
    count = computed("n", "%resource.item.answer.count()")
    double = computed("double", f"{answer_of('n')}.value * 2")
    result = load(count, double, choice("x"), computed("flag", "'high'", "string")).score({"x": "a"})
    assert (result.scores, result.warnings) == ({"n": 2, "double": 4, "flag": "high"}, [])


def test_a_union_keeps_equal_codes_whose_weights_differ(load):
    turned = choice("y")
    turned["answerOption"][0]["extension"][0]["valueDecimal"] = 2
    both = f"({answer_of('x')}.valueCoding | {answer_of('y')}.valueCoding).extension('{CORE}ordinalValue').value.sum()"
    assert load(choice("x"), turned, computed("s", both)).score({"x": "a", "y": "a"}).scores == {"s": 2}


@pytest.mark.parametrize("path", ["children()", "descendants().ofType(integer)", "weight()"])
def test_any_path_into_a_repeating_group_is_refused(load, path):
    inner = [{"linkId": "n", "type": "integer"}, {"linkId": "c", "type": "choice"}]
    group = {"linkId": "g", "type": "group", "repeats": True, "item": inner}
    with pytest.raises(promsync.InputError, match="repeating group"):
        load(choice("x"), group, computed("s", f"%resource.repeat(item).answer.{path}.sum()"))


def test_a_stale_answer_does_not_count_in_the_total_that_disables_it(load):
    def form(operator):
        gated = choice("y", enableWhen=[{"question": "s", "operator": operator, "answerDecimal": 3}])
        return load(choice("x"), gated, computed("s", starting("")))

    result = form(">=").score({"x": "b", "y": "b"})
    assert (result.scores, result.warnings[0][:16]) == ({"s": 1}, "y does not apply")
    with pytest.raises(promsync.InvalidResponseError, match="y applies only if its own answer is left out"):
        form("<").score({"x": "c", "y": "c"})


def test_a_count_of_nothing_warns_of_the_items_that_it_counts(load):
    ticks = [{"linkId": name, "type": "choice", "answerOption": [{"valueCoding": {"code": "Y"}}]} for name in "ab"]
    count = computed("s", "%resource.item.answer.where(value.code = 'Y').count()")
    result = load({"linkId": "age", "type": "integer"}, {"linkId": "note", "type": "text"}, *ticks, count).score(
        {"age": 50}
    )
    assert result.scores == {"s": 0}
    assert result.warnings == ["s was computed by the form's own expression with a, b unanswered."]


def test_an_expression_can_find_an_item_by_its_text(load):
    pain = computed("s", "%resource.item.where(text = 'Pain').answer.weight()")
    assert load(choice("x", text="Pain"), choice("y"), pain).score({"x": "c"}).scores == {"s": 2}


def test_a_condition_is_not_tested_across_units(load):
    heavy = [{"question": "w", "operator": ">", "answerQuantity": {"value": 100, "code": "kg"}}]
    instrument = load({"linkId": "w", "type": "quantity"}, choice("x", enableWhen=heavy), computed("s", starting("x")))

    def weighing(unit):
        return response("", {"w": {"valueQuantity": {"value": 150, "code": unit}}, "x": "c"}, questionnaire=None)

    assert instrument.score(weighing("kg")).scores == {"s": 2}
    with pytest.raises(promsync.InvalidResponseError, match="w is not in the unit"):
        instrument.score(weighing("[lb_av]"))


@pytest.fixture
def measured(load):
    """Score an expression in which <W> is 150 lb, <H> is 70 in, and <T> is a time on 31 January 2020."""

    def measured(text):
        kinds = {"w": "quantity", "h": "quantity", "t": "dateTime"}
        for link_id in kinds:
            text = text.replace(f"<{link_id.upper()}>", f"{answer_of(link_id)}.value")
        answers = {
            "w": {"valueQuantity": {"value": 150, "code": "[lb_av]"}},
            "h": {"valueQuantity": {"value": 70, "code": "[in_i]"}},
            "t": {"valueDateTime": "2020-01-31T09:30:00-02:00"},
        }
        instrument = load(*({"linkId": key, "type": kind} for key, kind in kinds.items()), computed("s", text))
        return instrument.score(response("", answers, questionnaire=None)).scores["s"]

    return measured


def test_units_are_converted_exactly(measured):
    bmi = 150 * 0.45359237 / (70 * 0.0254) ** 2
    assert measured("<W>.toQuantity('kg').value / <H>.toQuantity('m').value.power(2)") == round(bmi, 2)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("iif(<W> > <H>, 1, 0)", "conversion between units"),
        ("<W>.toQuantity('[stone_av]').value", "conversion between units"),
        ("iif(<W> > 80, 1, 0)", "different types"),
        ("iif(<T> = '2020-01-31', 1, 0)", "with text"),
        ("iif(<T> + 20 hours > @2020-01-31, 1, 0)", "time of day"),
        ("iif((1 | 2).toInteger() > 0, 1, 0)", "several values"),
    ],
)
def test_what_would_be_a_guess_holds_the_response(measured, text, reason):
    with pytest.raises(promsync.InvalidResponseError, match=reason):
        measured(text)


@pytest.mark.parametrize("names", [("боль", "сон"), ("a", "A"), ("complete", "timestamp")])
def test_link_ids_that_would_share_a_redcap_name_get_their_own(load, tmp_path, names):
    instrument = load(*map(choice, names), computed("date", starting("")))
    assert instrument.score(dict.fromkeys(names, "b")).scores == {"date": 2}
    fields = [line.split(",")[0] for line in run("instruments", "to-redcap", tmp_path / "form.json").out.splitlines()]
    assert len(set(fields) - {"form_complete", "form_timestamp"}) == len(fields)


def test_what_repeats_does_no_harm_unless_a_score_reads_it(load):
    drugs = {"linkId": "drugs", "type": "group", "repeats": True, "item": [{"linkId": "drug", "type": "string"}]}
    symptoms = choice("symptoms", repeats=True, item=[{"linkId": "note", "type": "string"}])
    given = response("", {"x": "c"}, questionnaire=None)
    given["item"] += [{"linkId": "drugs", "item": [{"linkId": "drug", "answer": [{"valueString": n}]}]} for n in "ab"]
    notes = [{"valueCoding": {"code": n}, "item": [{"linkId": "note", "answer": [{"valueString": n}]}]} for n in "ab"]
    given["item"].append({"linkId": "symptoms", "answer": notes})
    assert load(choice("x"), drugs, symptoms, computed("s", starting(""))).score(given).scores == {"s": 3}


@pytest.mark.parametrize("test", ["N = 5.7", "(N != 5.7).not()", "N in (1.1 | 5.7)", "N contains 5.7", "N ~ 5.7"])
def test_decimal_answers_compare_as_written(load, test):
    check = computed("s", test.replace("N", f"{answer_of('n')}.value"), "boolean")
    assert load({"linkId": "n", "type": "decimal"}, check).score({"n": 5.7}).scores == {"s": True}


def test_a_calculated_quantity_keeps_its_unit(load):
    result = load(
        computed("k", "80 'kg'", "quantity"), computed("s", f"{answer_of('k')}.valueQuantity.value / 2")
    ).score({})
    assert (result.scores, result.observations()[1].valueQuantity.code) == ({"k": 80, "s": 40}, "kg")


def test_an_expression_sees_the_answers_own_extensions(load):
    given = {"valueCoding": {"code": "a"}, "extension": [{"url": "urn:seconds", "valueInteger": 9}]}
    instrument = load(choice("x"), computed("s", f"{answer_of('x')}.extension('urn:seconds').value"))
    assert instrument.score(response("", {"x": given}, questionnaire=None)).scores == {"s": 9}


def test_a_weight_that_cannot_be_looked_up_holds_the_response(load):
    item = {"linkId": "x", "type": "choice", "answerValueSet": "http://example.org/ValueSet/elsewhere"}
    instrument = load(item, choice("y"), computed("s", "%resource.item.answer.weight().sum()"))
    with pytest.raises(promsync.InvalidResponseError, match="value set"):
        instrument.score(response("x", {"x": "a", "y": "b"}, questionnaire=None))


def test_a_multiple_choice_adds_its_weights_and_a_repeating_group_is_refused(load):
    total = computed("s", "%resource.repeat(item).answer.weight().sum()")
    assert load(choice("x", repeats=True), total).score({"x": ["b", "c"]}).scores == {"s": 3}
    with pytest.raises(promsync.InputError, match="repeating group"):
        load({"linkId": "g", "type": "group", "repeats": True, "item": [choice("x")]}, total)
