"""Rendering of the HTML reports. Each template extends ``page.html`` and uses the macros of ``parts.html``."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from msmpc.reports.charts import image_source

_TEMPLATES = Environment(
    loader=PackageLoader("msmpc.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["image_source"] = image_source


def render_page(template: str, embedded: bool = False, **context: Any) -> str:
    """Fill in a file of ``templates/``. Every value is escaped, so users' names stay text."""
    return _TEMPLATES.get_template(template).render(context, embedded=embedded)
