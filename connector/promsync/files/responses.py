"""The one reader of response files, behind `score`, `sync`, `analyze` and `report`."""

from collections.abc import Sequence
from pathlib import Path

from promsync.errors import InputError
from promsync.files.documents import is_json
from promsync.files.exports import Export
from promsync.files.fhir_files import FhirFile, holds_fhir
from promsync.files.options import ReadOptions
from promsync.files.tables import open_file
from promsync.redcap.mapping import Mapping

ResponseFile = Export | FhirFile


def open_responses(path: Path, mappings: Sequence[Mapping], options: ReadOptions) -> ResponseFile:
    file = open_file(path, options.encoding)
    # REDCap exports a lone line end when it has no record. But a sync would take that for deleting them all.
    if not isinstance(file, Path) and (not file.size or (options.for_sync and not file.start())):
        raise InputError(f"{path} is empty, as a failed export would be; export it again")
    if not isinstance(file, Path) and is_json(file) and holds_fhir(file):
        return FhirFile(file, [mapping.plan for mapping in mappings], options)
    return Export(file, mappings, options)
