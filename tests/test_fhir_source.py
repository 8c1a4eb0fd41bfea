from datetime import timedelta

import pytest

from tests.support.cli import MRN_SYSTEM, Site, fhir_server, write
from tests.support.data import BASE, coded, enrol, extent, live, patient, response
from tests.support.fhir import Fhir, outcome
from tests.support.loopback import Reply


def fill(fhir, count, stamp=None):
    for number in range(count):
        fhir.put(response("voils", extent(2), f"r{number}", subject={"reference": f"Patient/p{number}"}), stamp)


def is_later_page(request):
    return "_offset" in request.query and "QuestionnaireResponse" in request.path


def test_responses_are_matched_on_our_side(fhir_site, fhir, tmp_path):
    write(tmp_path / "m.toml", {"instrument": "voils", "aliases": ["Questionnaire/local-7"]})
    fhir_site.job["instruments"] = ["m.toml"]
    names = [f"{BASE}/Questionnaire/voils", f"{BASE}/Questionnaire/voils|1.0.0", "Questionnaire/local-7"]
    for number, name in enumerate([*names, f"{BASE}/Questionnaire/voils-2", "https://other.example/q", None]):
        fhir.put(
            response("voils", extent(2), f"r{number}", questionnaire=name, subject={"reference": f"Patient/p{number}"})
        )
    fhir_site.sync()
    assert live(fhir) == [("p0", 2), ("p1", 2), ("p2", 2)]
    assert len(fhir.all("QuestionnaireResponse")) == 6


@pytest.mark.parametrize(
    "link_base",
    [
        None,
        "",
        "/fhir/",
        "/",
        "http://fhir.internal:8080/inner/fhir/",
        "http://127.0.0.1:1:1/fhir/",
        "http://fhir.internal/fhir/r4/",
    ],
)
def test_a_tie_larger_than_a_page_with_any_kind_of_next_link(fhir_site, fhir, clock, link_base):
    fhir.page_size, fhir.link_base = 3, link_base
    fill(fhir, 10, clock.now())
    fhir_site.sync()
    assert len(live(fhir)) == 10


@pytest.mark.parametrize("lacking", ["_sort", "_elements"])
def test_a_server_need_not_sort_or_trim(fhir_site, fhir, clock, lacking):
    fill(fhir, 3, clock.now())
    fhir.fail(Reply(400), lambda request: lacking in request.query)
    fhir_site.sync()
    assert len(live(fhir)) == 3


@pytest.mark.parametrize("sorts", [True, False])
@pytest.mark.parametrize("change", ["edit", "delete"])
def test_a_change_during_paging_loses_no_other_response(fhir_site, fhir, clock, change, sorts):
    fhir.page_size, fhir.sorts = 3, sorts
    fill(fhir, 10, clock.now() - timedelta(days=1))

    def meddle(request, proceed):
        if is_later_page(request):
            fhir.intercept = None
            first = fhir.resources.pop(("QuestionnaireResponse", "r0"))
            if change == "edit":
                fhir.put(first)
        return proceed()

    fhir.intercept = meddle
    fhir_site.sync()
    assert len(live(fhir)) == (10 if change == "edit" else 9)


@pytest.mark.parametrize("always", [False, True])
def test_an_expired_next_link_restarts_the_search(fhir_site, fhir, clock, always):
    fhir.page_size = 3
    for number in range(8):
        clock.advance(seconds=1)
        fhir.put(response("voils", extent(2), f"r{number}"))
    fhir.fail(Reply(410, outcome("gone")), lambda r: is_later_page(r) and "_id" not in r.query, 100 if always else 1)
    fhir_site.sync()
    assert len(live(fhir)) == 8


def test_a_response_that_a_search_leaves_out_is_not_lost(fhir_site, fhir):
    fill(fhir, 2)

    def leave_one_out(request, proceed):
        reply = proceed()
        if "_id" in request.query and "QuestionnaireResponse" in request.path:
            del reply.body["entry"][-1]
        return reply

    fhir.intercept = leave_one_out
    fhir_site.sync()
    assert len(live(fhir)) == 2


def test_a_response_that_leaves_the_sites_filter_is_retracted(fhir_site, fhir):
    fhir_site.job["source"]["search"] = {"_tag": "urn:ward|a"}
    fhir.put(response("voils", extent(2), meta={"tag": [{"system": "urn:ward", "code": "a"}]}))
    fhir_site.sync()
    assert live(fhir) == [("p1", 2)]
    fhir.put(response("voils", extent(2)))
    fhir_site.sync("--full")
    assert live(fhir) == []


def test_a_late_commit_is_caught_by_the_overlap(fhir_site, fhir, clock):
    fhir_site.sync()
    fhir.put(response("voils", extent(3)), clock.now() - timedelta(minutes=4))
    fhir_site.sync()
    assert live(fhir) == [("p1", 3)]


def test_the_cursor_follows_the_servers_clock_not_ours(fhir_site, fhir, clock):
    clock.advance(hours=-5)
    fhir_site.sync()
    fhir.put(response("voils", extent(3)))
    fhir_site.sync()
    assert live(fhir) == [("p1", 3)]


@pytest.mark.parametrize(
    "change",
    [
        {"status": "entered-in-error", "questionnaire": None, "item": None},
        {"status": "in-progress"},
        {"questionnaire": "urn:other"},
    ],
)
def test_a_withdrawn_response_is_retracted_and_can_come_back(fhir_site, fhir, change):
    fhir.put(response("voils", extent(2)))
    fhir_site.sync()
    fhir.put(response("voils", extent(2), **change))
    fhir_site.sync()
    assert {o["status"] for o in fhir.all("Observation")} == {"entered-in-error"}
    fhir.put(response("voils", extent(4)))
    fhir_site.sync()
    assert (live(fhir), len(fhir.all("Observation"))) == ([("p1", 4)], 3)


def test_a_response_with_no_subject_is_held(fhir_site, fhir):
    fhir.put(response("voils", extent(2), subject=None))
    assert "no subject" in fhir_site.sync(expect=1).err
    assert fhir.writes == 0


def test_on_another_server_a_patients_id_is_never_assumed_to_be_the_same(tmp_path, fhir):
    fhir.put(patient(1))
    fhir.put(response("voils", extent(2)))
    with Fhir() as other:
        other.put(patient(2) | {"id": "p1"})
        other.put(patient(1) | {"id": "same-person"})
        site = Site(tmp_path, fhir_server(fhir), [fhir_server(other)])
        site.sync()
        (panel,) = coded(other.all("Observation"), "voils")
        assert panel["subject"] == {"reference": f"{fhir.url}/Patient/p1"}
        assert panel["derivedFrom"] == [{"reference": f"{fhir.url}/QuestionnaireResponse/r1"}]
        site.job["patient"] = {"system": MRN_SYSTEM}
        site.sync()
        assert live(other) == [("same-person", 2)]


def test_our_own_copies_of_responses_are_not_scored_again(site, fhir_site, redcap, fhir):
    enrol(redcap, fhir, 1)
    site.sync()
    site.lose_state()
    fhir_site.sync()
    assert live(fhir) == [("p1", 2)]
