import shutil
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from promsync.errors import InputError


def demo(
    folder: Annotated[Path | None, typer.Argument(help="A new folder. By default, promsync-demo.")] = None,
) -> None:
    """Sync the bundled synthetic REDCap export into a new folder. Needs no server."""
    import threading

    from promsync.cli.results import print_tables
    from promsync.config.model import load_config
    from promsync.files.catalog import SHIPPED
    from promsync.jobs.build import build_job, load_instruments
    from promsync.scoring.engine import score
    from promsync.sync.run import RunOptions, run_job

    names = (Path("promsync-demo" + (f"-{number}" if number > 1 else "")) for number in count(1))
    folder = folder or next(name for name in names if not name.exists())
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty; name a new folder")
    shutil.copytree(SHIPPED / "examples", folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    config = load_config(folder / "promsync.toml")
    with build_job(config, "demo", load_instruments(config, "demo"), threading.Event()) as job:
        summary = run_job(job, RunOptions())
        if summary.errors:
            raise InputError("the demo did not finish")
        responses = (response for batch in job.source.read(None, []) for response in batch.responses)
        print_tables((response, score(response)) for response in responses if not response.withdrawn)
    print(summary.describe())
    print(f"All of this data is synthetic. The Observations and scores.csv are in {folder / 'out'}.")
    print(f"Edit {folder / 'redcap-export.csv'}, then run: promsync sync --config {folder / 'promsync.toml'}")
