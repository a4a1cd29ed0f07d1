"""The frame that all HTML reports share. A report's template extends ``page.html`` and uses ``parts.html``."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def render(template: str, **context: Any) -> str:
    """A page from ``templates/``. Every value is escaped, so users' names stay text."""
    environment = Environment(
        loader=PackageLoader("msmpc.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(context)
