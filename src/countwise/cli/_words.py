"""The library's messages in the words of the command line."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Collection

import click

#: What the command calls the parts of an AnnData, and the functions that its options select.
_GLOSSARY = {
    "adata.obs": "the sample sheet",
    "adata.obs[]": "the sample column",
    "adata.var": "the features' annotations",
    "adata.var[]": "the feature column",
    "adata.uns[]": "the result",
    "countwise.tl.dm_regression": "--design",
    "countwise.tl.dm_test": "--method dm_test",
    "countwise.tl.clipper": "--method clipper",
}
_QUOTED = r"""(?:'[^'\\\n]*'|"[^"\\\n]*")"""
#: Quoted text, which is the user's; or a name, with a key in brackets or a value that a shell spells otherwise.
_TOKEN = re.compile(
    rf"""(?<![\w-])(?:{_QUOTED} | (?P<name>\w+(?:\.\w+)*)
    (?: \[(?P<key>{_QUOTED})\] | =(?P<value>None\b | True\b | False\b | [\[(]{_QUOTED}(?:,\ {_QUOTED})*[\])] |) )?)""",
    re.VERBOSE,
)


def for_the_shell(message: object, arguments: Collection[str] = ()) -> str:
    """Put a message on one line, with this command's flags for the library's arguments.

    An argument is known by its ``=`` or its underscore. A plain word is one only if it is among the ``arguments`` that
    the error carries.
    """
    options = {option.name: option for option in click.get_current_context().command.params}
    if "group" in options:
        options["groups"] = options["group"]

    def respell(token: re.Match[str]) -> str:
        name, key, value = token["name"] or "", token["key"], token["value"]
        if words := _GLOSSARY.get(f"{name}[]" if key else name):
            starts_sentence = token.start() == 0 or token.string[: token.start()].endswith((". ", ".\n"))
            return (words.capitalize() if starts_sentence else words) + (f" {key}" if key else "")
        option = options.get(name)
        if not isinstance(option, click.Option) or key:
            return token[0]
        if value is None:
            return option.opts[-1] if "_" in name or name in arguments else name
        is_followed = token.string[token.end() : token.end() + 2].strip() not in ("", ",", ".")
        return _with_value(option, value) + (" " if is_followed and not value else "")

    text = str(message).replace("start from adata = adata.raw.to_adata()", "pass raw=True instead")
    return " ".join(_TOKEN.sub(respell, text).split())


def _with_value(option: click.Option, value: str) -> str:
    """Spell an option with a value that Python spells as ``value``."""
    flag = option.opts[-1]
    if value == "False" and option.secondary_opts:
        return option.secondary_opts[-1]
    if value == "None" or (value == "False" and option.is_flag):
        return f"no {flag}"
    if value.startswith("["):
        return " ".join(f"{flag} {shlex.quote(item)}" for item in ast.literal_eval(value))
    if value.startswith("("):
        return f"{flag} {shlex.quote(','.join(ast.literal_eval(f'[{value[1:-1]}]')))}"
    return flag if option.is_flag or not value else f"{flag} {value}"
