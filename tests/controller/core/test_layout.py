"""The binding reads every field of core.h. One that it missed would shift all later ones in memory."""

import re

from controller.core import layout
from controller.native.build import core_header


def test_every_declared_field_is_read():
    code = re.sub(r"/\*.*?\*/", "", core_header(), flags=re.S)
    bodies = {name: body for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", code, re.S)}
    declared = {name: re.findall(r"(\w+)\s*[;,]", body) for name, body in bodies.items()}
    assert declared == {name: [field.name for field in fields] for name, fields in layout.structs().items()}


def test_a_field_that_the_formatter_has_wrapped_is_read(monkeypatch):
    header = "typedef struct {\n    const real\n        *gains; /* [outputs][inputs] raw */\n} wrapped;"
    monkeypatch.setattr(layout, "_header", lambda: header)
    assert layout.structs.__wrapped__() == {"wrapped": (layout.Field("gains", "real", 1, True, ("outputs", "inputs")),)}
