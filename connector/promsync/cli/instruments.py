import io
import sys
import threading
import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer

from promsync.cli import options as shared
from promsync.cli.logs import log, printable
from promsync.errors import InputError

app = typer.Typer(help="List, check, publish and convert instruments.", no_args_is_help=True, rich_markup_mode=None)
_NAME_HELP = "A built-in name, or a Questionnaire or mapping."
Force = Annotated[bool, typer.Option("--force", help="Replace existing files.")]


def _warn_if_unworded(questionnaire: dict[str, Any]) -> None:
    from promsync.instruments.overlay import lacks_wording

    if lacks_wording(questionnaire):
        log.warning(
            "%s lacks some or all of its wording, so it is not yet fit to give to a patient; "
            "add the wording in an overlay",
            questionnaire["id"],
        )


@app.command("list")
def list_instruments() -> None:
    """List the built-in instruments."""
    from promsync.cli.tables import print_table
    from promsync.files import catalog

    plans = [catalog.load(name).plan for name in catalog.shipped_names()]
    rows = [
        [p.name, p.version or "", p.title, ", ".join(rule.name for rule in p.rules if not rule.component_of)]
        for p in plans
    ]
    print_table(["name", "version", "title", "scores"], rows)


@app.command()
def show(
    name: Annotated[str, typer.Argument(help=_NAME_HELP)],
    questionnaire: Annotated[
        bool, typer.Option("--questionnaire", help="Print the Questionnaire, with any overlay.")
    ] = False,
    mapping: Annotated[bool, typer.Option("--mapping", help="Print a built-in instrument's default mapping.")] = False,
) -> None:
    """Show an instrument's items, rules and assumptions."""
    from promsync.cli.tables import print_table
    from promsync.files import catalog
    from promsync.scoring.answers import allowed
    from promsync.scoring.explain import describe

    loaded = catalog.load(name)
    plan = loaded.plan
    if mapping:
        if name not in catalog.shipped_names():
            raise InputError("--mapping is for built-in instruments; draft one with `promsync mappings suggest`")
        print((catalog.SHIPPED / "mappings" / f"{name}.toml").read_text("utf-8"), end="")
    elif questionnaire:
        _warn_if_unworded(plan.questionnaire)
        print(shared.pretty_json(plan.questionnaire), end="")
    else:
        about = (plan.title, plan.canonical, plan.questionnaire.get("description"), plan.questionnaire.get("copyright"))
        print(printable("\n".join(filter(None, about))), end="\n\n")
        fields = {entry.item.link_id: entry.field for entry in loaded.items}
        print_table(
            ["item", "text", "answers", "REDCap field"],
            [[i.link_id, i.text, allowed(i), fields.get(i.link_id, "")] for i in plan.items],
        )
        rows = [
            [rule.name, "\n".join([describe(rule), *rule.remarks]), loaded.scores.get(rule.name, "")]
            for rule in plan.rules
        ]
        rows += [
            [each.name, "\n".join(["reported one by one, with no total", *each.remarks]), ""] for each in plan.listings
        ]
        print_table(["score", "rule", "REDCap field"], rows)
        for caution in plan.cautions:
            print(printable(f"May warn: {caution.text}"))


@app.command()
def check(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help=f"{_NAME_HELP} By default, all built-in ones.")
    ] = None,
    fix: Annotated[
        bool, typer.Option("--fix", help="Rewrite expressions that have drifted from their scales.")
    ] = False,
) -> None:
    """Check instruments, and that each calculatedExpression matches its scale."""
    from promsync.files import catalog
    from promsync.instruments.calculated import drifted, with_expressions
    from promsync.instruments.scales import reversed_unevenly, unweighted_codes
    from promsync.instruments.structure import check_structure

    failed = False
    for name in names or catalog.shipped_names():
        try:
            plan = catalog.load(name).plan
            check_structure(plan.questionnaire)
            if stale := ", ".join(drifted(plan)):
                if not fix or catalog.is_mapping_path(path := catalog.questionnaire_path(name)):
                    raise InputError(
                        f"{name}: the calculatedExpression of {stale} is not what its scale gives; "
                        "run with --fix on the Questionnaire"
                    )
                shared.write_new(path, shared.pretty_json(with_expressions(plan)), force=True)
                print(printable(f"{name}: rewrote the calculatedExpression of {stale}"))
            for item in plan.items:
                if (codes := unweighted_codes(item)) and item.low is not None:
                    raise InputError(
                        f"{name}: item {item.link_id} is only partly weighted: "
                        f"{', '.join(codes)} would count as nothing"
                    )
            if uneven := reversed_unevenly(plan):
                log.warning("%s: %s is reversed in one scale and not in another", name, ", ".join(uneven))
            print(printable(f"{name}: ok"))
        except InputError as error:
            failed = True
            print(printable(str(error)))
    raise typer.Exit(shared.Exit.USAGE if failed else shared.Exit.DONE)


@app.command()
def publish(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help=f"{_NAME_HELP} By default, the job's own.")
    ] = None,
    job: Annotated[str | None, typer.Option(help="Publish only to this job's FHIR sinks.")] = None,
    config: shared.ConfigPath = shared.DEFAULT_CONFIG,
    url: Annotated[
        str | None, typer.Option(help="Publish to this server, with no sign-in, in place of the config's.")
    ] = None,
) -> None:
    """Put Questionnaires and the score CodeSystem on the FHIR servers of the config's sinks."""
    from promsync.config.model import FhirServer, load_config
    from promsync.fhir import publish as publishing
    from promsync.files import catalog
    from promsync.instruments.extensions import BASE
    from promsync.jobs.connect import fhir_client
    from promsync.schema import parse_section

    if url:
        base, targets = (
            BASE,
            [(parse_section(FhirServer, {"url": url}, "--url"), "--url", Path(), names or catalog.shipped_names())],
        )
    else:
        settings = load_config(config)
        base, targets = settings.canonical_base, []
        for name in settings.select([job] if job else None):
            each = settings.jobs[name]
            for number, sink in enumerate(each.sinks, 1):
                if sink.type == "fhir":
                    targets.append(
                        (
                            sink,
                            f"jobs.{name}.sinks[{number}]",
                            Path() if names else settings.folder,
                            names or each.instruments,
                        )
                    )
    if not targets:
        raise InputError(f'{config} has no sink of type "fhir"; add one, or give --url')
    loaded = [
        (server, key, [catalog.load(n, folder, base).plan for n in chosen]) for server, key, folder, chosen in targets
    ]
    publishing.refuse_rivals((server.url, plan) for server, _, plans in loaded for plan in plans)
    for server, key, plans in loaded:
        for plan in plans:
            _warn_if_unworded(plan.questionnaire)
        client = fhir_client(server, key, threading.Event(), "system/Questionnaire.crus system/CodeSystem.crus")
        for canonical, action in publishing.publish(client, plans, base):
            print(printable(f"{action} on {client.base}: {canonical}"))


@app.command("to-redcap")
def to_redcap(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help=_NAME_HELP)],
    archive: Annotated[
        Path | None, typer.Option("--zip", help="Write an instrument ZIP for the Online Designer.")
    ] = None,
    force: Force = False,
) -> None:
    """Print a REDCap data dictionary for instruments, or write an instrument ZIP."""
    from promsync.files import catalog
    from promsync.files.dictionaries import dictionary_csv
    from promsync.redcap.authoring.to_redcap import RECORD_ID_FIELD, dictionary_rows

    if archive and len(names) > 1:
        raise InputError("an instrument ZIP holds one form; name one instrument")
    mappings = [catalog.load(name) for name in dict.fromkeys(names)]
    rows = [row for mapping in mappings for row in dictionary_rows(mapping)]
    for mapping in mappings:
        _warn_if_unworded(mapping.plan.questionnaire)
    if archive is None:
        sys.stdout.write(dictionary_csv([{**RECORD_ID_FIELD, "form_name": mappings[0].form}, *rows]))
        return
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("instrument.csv", dictionary_csv(rows))
        file.writestr("OriginID.txt", "promsync.example")
    shared.write_new(archive, packed.getvalue(), force)
    log.info("Wrote %s.", archive)


@app.command("from-redcap")
def from_redcap(
    scales: Annotated[Path, typer.Argument(help="A TOML file that names the form and declares its scales.")],
    dictionary: shared.DictionaryPath = None,
    job: shared.SourceJob = None,
    config: shared.ConfigPath = shared.DEFAULT_CONFIG,
    out: Annotated[Path, typer.Option(help="The folder for the Questionnaire and its mapping.")] = Path(),
    encoding: shared.Encoding = None,
    force: Force = False,
) -> None:
    """Turn one form of a REDCap dictionary into a Questionnaire and a mapping."""
    import tomli_w

    from promsync.cli.reading import find_dictionary
    from promsync.files.documents import read_toml
    from promsync.instruments.structure import check_structure
    from promsync.redcap.authoring.from_redcap import ScalesFile, convert
    from promsync.schema import parse_section

    declared = parse_section(ScalesFile, read_toml(scales), str(scales))
    fields = find_dictionary(dictionary, encoding, config, job)
    try:
        questionnaire, mapping = convert(fields, declared)
        check_structure(questionnaire)
    except InputError as error:
        raise InputError(f"{scales}: {error}") from None
    files = {
        out / f"{questionnaire['id']}.json": shared.pretty_json(questionnaire),
        out / f"{questionnaire['id']}.toml": tomli_w.dumps(mapping),
    }
    if any(path.resolve() == scales.resolve() for path in files):
        raise InputError(f"the mapping would replace {scales}; rename that file, or give another --out")
    for path in sorted(files, key=lambda path: not path.exists()):  # If one is refused, neither is written.
        shared.write_new(path, files[path], force)
    print(f"Wrote {' and '.join(map(str, files))}. Use the mapping with --instrument, or in a job's instruments.")
