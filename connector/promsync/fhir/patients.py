"""Find Patients by identifier. Anything short of one exact match is no match."""

from collections.abc import Collection

from promsync.fhir.client import FhirClient, token
from promsync.instruments.extensions import Json


def find_patients(client: FhirClient, system: str, values: Collection[str]) -> dict[str, Json | str]:
    matches: dict[str, dict[str, Json]] = {value: {} for value in values}
    for patient in client.search_any("Patient", "identifier", (token(system, value) for value in values)):
        # Checked again here, since a server may ignore letter case, or the whole parameter.
        for identifier in patient.get("identifier", ()):
            if identifier.get("system") == system and identifier.get("value") in matches:
                matches[identifier["value"]][patient["id"]] = patient
    return {value: _choose(list(found.values()), system, value) for value, found in matches.items()}


def _choose(patients: list[Json], system: str, value: str) -> Json | str:
    if not patients:
        return f"no Patient has its identifier in {system}; correct the record, or register the patient"
    # A duplicate that was merged into another of the matches is the same person.
    distinct = [p for p in patients if _successors(p).isdisjoint(other["id"] for other in patients if other is not p)]
    if len(distinct) != 1:
        return f"several Patients share its identifier in {system}; have them merged or corrected"
    if _successors(patient := distinct[0]):
        return "its Patient was merged into another; enter the surviving patient's identifier in the record"
    given = [i for p in patients for i in p["identifier"] if (i.get("system"), i.get("value")) == (system, value)]
    if all(identifier.get("use") == "old" for identifier in given):
        return f"its identifier in {system} is marked as a former one; enter the patient's current one in the record"
    return {"reference": f"Patient/{patient['id']}"}


def _successors(patient: Json) -> set[str]:
    links = (link.get("other", {}) for link in patient.get("link", ()) if link.get("type") == "replaced-by")
    return {other.get("reference", "").partition("/_history/")[0].rpartition("Patient/")[2] for other in links}
