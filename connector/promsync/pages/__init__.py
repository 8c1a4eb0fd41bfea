"""HTML pages. Each stands alone: no script, and nothing fetched from a network."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from promsync.version import __version__

_PAGES = Environment(
    loader=PackageLoader(__name__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **values: Any) -> str:
    return _PAGES.get_template(template).render(version=__version__, **values)
