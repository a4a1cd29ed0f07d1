"""Explaining in a user's words why a value does not fit a type.

msgspec decides what is valid, but its errors leave out the keys of dicts and suggest nothing. So the value is walked
again here, down to the smallest part that msgspec refuses.
"""

import types
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec

from controller.wording import listed, nearest, quoted, suggestion, toml_key

_Key = tuple[str | int, ...]

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


def explain(value: Any, kind: Any) -> str:
    """Return the key, cause and remedy of the first fault in ``value``, which does not fit ``kind``."""
    return next(_faults(value, kind, (), kind))


def _faults(value: Any, kind: Any, key: _Key, root: Any) -> Iterator[str]:
    try:
        msgspec.convert(value, kind, strict=False)
        return
    except msgspec.ValidationError as error:
        cause = str(error).partition(" - at `")[0]
    options = [_bare(option) for option in _options(kind)]
    structs = [option for option in options if _is_struct(option)]
    if isinstance(value, dict) and structs:
        yield from _table_faults(value, structs, key, root)
        yield _at(key, cause)  # raised by the struct's own __post_init__
    for option in options:
        for part, item, item_kind in _items(value, option):
            if part in getattr(item_kind, "__struct_fields__", ()) and not isinstance(item, dict):
                yield _at((*key, part), f"this key needs a name above it. Put it under [{toml_key(*key)}.NAME].")
            yield from _faults(item, item_kind, (*key, part), root)
    yield _at(key, _mismatch(value, kind))


def _table_faults(table: dict[Any, Any], structs: list[Any], key: _Key, root: Any) -> Iterator[str]:
    struct, tag_field = structs[0], structs[0].__struct_config__.tag_field
    if tag_field and (tag_field in table or len(structs) > 1):
        tags = {option.__struct_config__.tag: option for option in structs}
        if tag_field not in table:
            yield _missing_tag(table, tag_field, list(tags), key)
        if table[tag_field] not in list(tags):
            yield _at((*key, tag_field), _mismatch(table[tag_field], Literal[tuple(tags)]))
        struct = tags[table[tag_field]]
    fields = {field.encode_name: field for field in msgspec.structs.fields(struct)}
    for name in table:
        if name not in fields and name != tag_field and struct.__struct_config__.forbid_unknown_fields:
            yield _at((*key, str(name)), f"unknown key. {_unknown_remedy(str(name), list(fields), root)}")
    for name, field in fields.items():
        if name in table:
            yield from _faults(table[name], field.type, (*key, name), root)
        elif field.required:
            yield _at((*key, name), f"this is missing. Add it, as {_expected(field.type)}.")


def _missing_tag(table: dict[Any, Any], tag_field: str, tags: list[Any], key: _Key) -> str:
    if typo := nearest(tag_field, map(str, table)):
        return _at((*key, typo), f"unknown key. Did you mean {quoted(tag_field)}?")
    return _at((*key, tag_field), f"this is missing. Add it, as {listed(map(_shown, tags), 'or')}.")


def _unknown_remedy(name: str, keys: list[str], root: Any) -> str:
    if not nearest(name, keys) and _is_struct(root):
        for field in msgspec.structs.fields(root):
            for table in map(_bare, _options(field.type)):
                if _is_struct(table) and name in table.__struct_encode_fields__:
                    return f"Move it to the table [{field.encode_name}]."
    return suggestion(name, keys, "keys here")


def _items(value: Any, kind: Any) -> Iterator[tuple[str | int, Any, Any]]:
    """Yield the key, value and expected type of each item, if ``kind`` is a dict or a list."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is dict and isinstance(value, dict):
        yield from ((str(name), item, arguments[1]) for name, item in value.items())
    elif origin in (list, tuple) and isinstance(value, list | tuple):
        kinds = arguments if _is_fixed(kind) else arguments[:1] * len(value)
        if len(kinds) == len(value):
            yield from zip(range(len(value)), value, kinds, strict=True)


def _mismatch(value: Any, kind: Any) -> str:
    choices = [choice for option in _options(kind) if get_origin(option) is Literal for choice in get_args(option)]
    close = nearest(value, map(str, choices)) if isinstance(value, str) else None
    hint = f" Did you mean {quoted(close)}?" if close else ""
    return f"{_shown(value)} is not allowed here. Give {_expected(kind)}.{hint}"


def _expected(kind: Any) -> str:
    return " or ".join(dict.fromkeys(_described(option) for option in _options(kind)))


def _described(kind: Any) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        limits = [(words, getattr(meta, name, None)) for meta in arguments[1:] for name, words in _BOUNDS.items()]
        bounds = " and ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
        shortest = max(getattr(meta, "min_length", None) or 0 for meta in arguments[1:])
        return f"{_expected(arguments[0])} {bounds}".strip() + (f" (length {shortest} or more)" if shortest else "")
    if origin is Literal:
        return listed(map(_shown, arguments), "or")
    if _is_fixed(kind):
        return f"a list of {len(arguments)} values in square brackets"
    if origin in (list, tuple):
        of_tables = any(_is_struct(_bare(option)) for option in _options(arguments[0]))
        return "a list of tables, each under a header in [[double brackets]]" if of_tables else "a list in brackets"
    if origin is dict and _is_struct(_bare(arguments[1])):
        return "a table for each name, under a header such as [this_key.name]"
    return "a table" if origin is dict or _is_struct(kind) else _WORDS.get(kind, "another kind of value")


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    return quoted(value) if isinstance(value, str) else str(value).lower()[:40]


def _at(key: _Key, message: str) -> str:
    return f"{toml_key(*key)}: {message}" if key else message


def _options(kind: Any) -> list[Any]:
    """Return the members of a union, without None, which TOML cannot spell."""
    members = get_args(kind) if get_origin(kind) in (Union, types.UnionType) else (kind,)
    return [member for member in members if member is not type(None)]


def _bare(kind: Any) -> Any:
    return get_args(kind)[0] if get_origin(kind) is Annotated else kind


def _is_struct(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, msgspec.Struct)


def _is_fixed(kind: Any) -> bool:
    return get_origin(kind) is tuple and get_args(kind)[-1] is not Ellipsis
