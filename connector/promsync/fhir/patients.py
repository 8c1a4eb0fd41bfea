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
    return {value: _choose(list(found.values()), system) for value, found in matches.items()}


def _choose(patients: list[Json], system: str) -> Json | str:
    if not patients:
        return f"no Patient has its identifier in {system}; correct the record, or register the patient"
    if len(patients) > 1:
        return f"several Patients share its identifier in {system}; have them merged or corrected"
    if any(link.get("type") == "replaced-by" for link in patients[0].get("link", ())):
        return "its Patient was merged into another; enter the surviving patient's identifier in the record"
    return {"reference": f"Patient/{patients[0]['id']}"}
