from pathlib import Path
from typing import Annotated

import typer

from promsync.cli import options as shared
from promsync.cli.logs import log

app = typer.Typer(
    help="Draft mappings from REDCap projects to instruments.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def suggest(
    instrument: Annotated[str, typer.Argument(help="A built-in name, or a Questionnaire.")],
    dictionary: shared.DictionaryPath = None,
    job: shared.SourceJob = None,
    config: shared.ConfigPath = shared.DEFAULT_CONFIG,
    form: Annotated[str | None, typer.Option(help="The form. By default, the one that fits best.")] = None,
    encoding: shared.Encoding = None,
) -> None:
    """Print a draft mapping from a project's dictionary to an instrument, with each guess marked."""
    from promsync.cli.reading import find_dictionary
    from promsync.files import catalog
    from promsync.redcap.authoring import suggest as drafting

    plan = catalog.load(instrument).plan
    name = instrument if instrument in catalog.shipped_names() else Path(instrument).as_posix()
    draft, marks = drafting.suggest(plan, name, find_dictionary(dictionary, encoding, config, job), form)
    print(draft, end="")
    log.info(
        f"{marks} guesses are marked `unsure`. A sync refuses the mapping until each is settled."
        if marks
        else "Nothing is in doubt."
    )
