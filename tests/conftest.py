import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import peers
from tests.support.cli import Site, fhir_server, redcap_source
from tests.support.data import project
from tests.support.fhir import Fhir
from tests.support.loopback import Clock
from tests.support.redcap import Redcap

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ["PROMSYNC_DEBUG"] = "1"
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1,localhost"


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def redcap(clock):
    with Redcap(project("voils", "basis"), clock=clock, zone="America/Toronto") as server:
        yield server


@pytest.fixture
def fhir(clock):
    with Fhir(clock=clock) as server:
        yield server


@pytest.fixture
def sekmet(tmp_path):
    with peers.sekmet(tmp_path / "sekmet") as server:
        yield server


@pytest.fixture
def site(tmp_path, redcap, fhir):
    """REDCap to FHIR and back to REDCap."""
    return Site(tmp_path, redcap_source(redcap), [fhir_server(fhir), {"type": "redcap"}])


@pytest.fixture
def fhir_site(tmp_path, fhir):
    """FHIR to the same FHIR server."""
    return Site(tmp_path, fhir_server(fhir), [fhir_server(fhir)])
