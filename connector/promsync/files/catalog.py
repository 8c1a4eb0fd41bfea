"""Load an instrument: a shipped one by name, or a Questionnaire or a mapping by path."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from promsync.errors import InputError
from promsync.files.dictionaries import read_wording
from promsync.files.documents import read_json, read_toml
from promsync.instruments import overlay
from promsync.instruments.calculated import with_expressions
from promsync.instruments.compiler import compile_plan
from promsync.instruments.extensions import BASE, Json
from promsync.instruments.structure import check_structure
from promsync.redcap.mapping import Mapping, MappingFile, OverlaySection, build_mapping
from promsync.schema import parse_section

log = logging.getLogger(__name__)
_PACKAGE = Path(__file__).parent.parent
# A wheel has these folders inside the package. A checkout has them at its top.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent.parent


def shipped_names() -> list[str]:
    return sorted(path.stem for path in (SHIPPED / "questionnaires").glob("*.json"))


def _spelled(name: str) -> str:
    """The instruments' own names are in capitals, and their forms have underscores."""
    plain = name.strip().lower().replace("_", "-")
    return plain if plain in shipped_names() else name


def questionnaire_path(name: str, folder: Path = Path()) -> Path:
    if (name := _spelled(name)) in shipped_names():
        return SHIPPED / "questionnaires" / f"{name}.json"
    if not (folder / name).is_file():
        raise InputError(f"{name} is neither a file nor a built-in instrument ({', '.join(shipped_names())})")
    return folder / name


def load(name: str, folder: Path = Path(), base: str = BASE, instrument: str | None = None) -> Mapping:
    """`instrument` stands in for the one that a mapping file names."""
    if (name := _spelled(name)) in shipped_names():
        path = SHIPPED / "mappings" / f"{name}.toml"
    elif is_mapping_path(path := questionnaire_path(name, folder)):
        name = str(path)
    else:
        return assemble(MappingFile(instrument=str(path)), Path(), str(path), base)
    document = read_toml(path)
    if instrument:
        document["instrument"] = (
            instrument if _spelled(instrument) in shipped_names() else str((folder / instrument).absolute())
        )
    return assemble(
        parse_section(MappingFile, document, name),
        path.parent,
        name if "." in name else f"the default mapping of {name}",
        base,
    )


def is_mapping_path(path: Path) -> bool:
    return ".toml" in [suffix.lower() for suffix in path.suffixes[-2:]]


def assemble(file: MappingFile, folder: Path, where: str, base: str = BASE) -> Mapping:
    with _naming(f"{where}: instrument"):
        path = questionnaire_path(file.instrument, folder)
    questionnaire = read_json(path)
    if _spelled(file.instrument) not in shipped_names():
        with _naming(str(path)):
            check_structure(questionnaire)
    original_url = questionnaire.get("url")
    overlay.rebase(questionnaire, base)
    changed = _override_rules(questionnaire, file.overlay, where)
    changed = overlay.assume_total(questionnaire) or changed
    name = path.name.partition(".")[0]
    with _naming(where if file.overlay.scales or file.overlay.weights else str(path)):
        plan = compile_plan(questionnaire, name, base)
    if changed:
        plan = compile_plan(with_expressions(plan), name, base)
    if file.overlay.wording:
        mapping = build_mapping(file, plan, where)
        wording = read_wording(folder / file.overlay.wording, mapping, file.overlay.encoding)
        with _naming(str(folder / file.overlay.wording)):
            unworded = overlay.apply_wording(plan.questionnaire, mapping.plan, wording)
        if not unworded:
            overlay.drop_notice(plan.questionnaire)
        elif overlay.lacks_wording(plan.questionnaire):
            log.warning("%s: the wording leaves out %s", where, ", ".join(unworded))
        plan = compile_plan(plan.questionnaire, name, base)
    if original_url != plan.url:  # Responses that were made before the site chose its base still match.
        plan = replace(plan, aliases=(f"{original_url}|{plan.version}" if plan.version else original_url,))
    return build_mapping(file, plan, where)


def _override_rules(questionnaire: Json, site: OverlaySection, where: str) -> bool:
    for key, value in (("language", site.language), ("version", site.version)):
        if value:
            questionnaire[key] = value
    for name, scale in site.scales.items():
        with _naming(f"{where}: overlay.scales.{name}"):
            overlay.override_scale(questionnaire, name, scale.model_dump(exclude_none=True))
    for name, weights in site.weights.items():
        with _naming(f"{where}: overlay.weights.{name}"):
            overlay.override_weights(questionnaire, name, weights)
    return bool(site.scales or site.weights)


@contextmanager
def _naming(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{where}: {line}" for line in str(error).splitlines())) from None
    except (TypeError, ValueError, LookupError, AttributeError, StopIteration) as error:
        raise InputError(
            f"{where}: an extension or option has the wrong type of value ({type(error).__name__}); correct it"
        ) from None
