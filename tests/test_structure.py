"""The architecture and the promises of compatibility, as tests."""

import ast
import re
import subprocess
import sys
from hashlib import blake2b

import pytest

import promsync
from tests.support.cli import ROOT, run, write
from tests.support.data import extent, response

PACKAGE = ROOT / "connector" / "promsync"
BASE = {"errors", "version", "dates", "schema", "transport", "pages"}
SCORING = {"instruments", "scoring", "exchange"}
MAY_IMPORT = {
    "instruments": set(),
    "scoring": {"instruments"},
    "fhir": SCORING,
    "redcap": SCORING,
    "sync": SCORING,
    "analysis": SCORING,
    "files": {*SCORING, "fhir", "redcap"},
    "config": {*SCORING, "files", "redcap"},
    "jobs": {*SCORING, "fhir", "redcap", "files", "sync", "config"},
    "service": {*SCORING, "fhir", "redcap", "sync", "config", "jobs"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    nodes = [node for path in (PACKAGE / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = [f"{node.module}.{node.names[0].name}" for node in nodes if isinstance(node, ast.ImportFrom)]
    imported = {module.split(".")[1] for module in modules if module.startswith("promsync.")}
    assert imported
    assert imported <= {layer, *BASE, *MAY_IMPORT[layer]}


def test_no_python_names_an_instrument_and_only_the_cli_exits():
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text("utf-8")
        assert not re.search(r"\b(basis|das|basqid|voils|htn.prom)\b", text, re.IGNORECASE), path
        assert "sys.exit" not in text or path.parent.name == "cli", path


def test_help_imports_neither_fhir_resources_nor_numpy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "promsync", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"fhir", "numpy", "requests"}


def test_the_public_api_is_only_this():
    assert sorted(promsync.__all__) == [
        "InputError",
        "Instrument",
        "InvalidResponseError",
        "PromsyncError",
        "Result",
        "__version__",
        "load_instrument",
    ]
    assert [name for name in dir(promsync.Instrument) if name[0] != "_"] == ["name", "score"]
    assert [name for name in dir(promsync.Result) if name[0] != "_"] == [
        "absent",
        "explain",
        "observations",
        "scores",
        "warnings",
    ]


def test_identifiers_are_made_as_the_docs_say(tmp_path):
    """Users have these stored. If this fails, a sync would duplicate everything that they have."""
    key = blake2b("\x1f".join(["file", "r1", "", "1", "", "voils"]).encode(), digest_size=16).hexdigest()
    resources = run("score", write(tmp_path / "r.json", response("voils", extent(1))), "--format", "fhir").lines
    for resource, part in zip(resources, ("panel", "score-extent", "score-reasons"), strict=True):
        assert resource["identifier"] == [
            {"system": "https://promsync.example/fhir/sid/result", "value": f"{key}-{part}"}
        ]
        end = blake2b(part.encode(), digest_size=6).hexdigest()
        assert resource["id"] == f"{key[:8]}-{key[8:12]}-8{key[12:15]}-a{key[15:18]}-{end}"
