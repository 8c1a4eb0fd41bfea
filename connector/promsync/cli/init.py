from importlib.resources import files
from typing import Annotated

import typer

from promsync.cli.options import DEFAULT_CONFIG, ConfigPath, write_new


def init(
    config: ConfigPath = DEFAULT_CONFIG,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented config to start from."""
    write_new(config, (files("promsync.config") / "template.toml").read_bytes(), force)
    print(f"Wrote {config}. Edit it, then run `promsync check`.")
