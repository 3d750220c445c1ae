"""The reference pages' tables, made from the schemas and from the command itself."""

import inspect
import json
import re
from collections.abc import Iterator
from typing import Any, get_args, get_origin

import typer

from pymc_ext.cli.commands import app
from pymc_ext.study.schema import ParameterSettings, StudyFile
from pymc_ext.study.settings import Section
from pymc_ext.tds.schema import ExperimentFile
from pymc_ext.validation import keys_of

GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def regenerate(text: str) -> str:
    """A page with fresh text between each pair of its markers."""
    makers = {
        "study": lambda: _tables(StudyFile),
        "experiment": lambda: _tables(ExperimentFile),
        "pck": _commands,
    }
    return GENERATED.sub(lambda found: "\n".join([found[1], *makers[found[2]](), found[3]]), text)


def _tables(document: type[Section]) -> Iterator[str]:
    shown = set()
    for name, field in document.model_fields.items():
        if name == "format_version":
            continue
        repeated = get_origin(field.annotation) is list
        section = (get_args(field.annotation) or [field.annotation])[0]
        yield f"## `[[{name}]]`\n" if repeated else f"## `[{name}]`\n"
        section = ParameterSettings if get_origin(field.annotation) is dict else section
        yield f"{' '.join(inspect.getdoc(section).split())}\n\n| Key | Meaning | Default |\n|---|---|---|"
        # Keys that a table shares with one above it are listed there.
        keys = {
            key: entry
            for key, entry in keys_of(section).items()
            if section.__base__ not in shown or key not in keys_of(section.__base__)
        }
        shown.add(section)
        for key, entry in sorted(keys.items(), key=lambda item: not item[1].is_required()):
            form = re.sub(r'\[.*\]|\{.*\}|"[^"]*"', r"`\g<0>`", entry.description)
            yield f"| `{key}` | {entry.title} It must be {form}. | {_default(entry)} |"
        yield ""


def _default(field: Any) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, {}, []) else f"`{json.dumps(field.default)}`"


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        arguments = [entry for entry in command.params if entry.param_type_name == "argument"]
        yield f"## `{' '.join(['pck', name, *(entry.metavar for entry in arguments)])}`\n\n{command.help}\n"
        if len(command.params) > len(arguments):
            yield "| Option | Meaning | Default |\n|---|---|---|"
        for option in command.params:
            if option not in arguments:
                usage = option.opts[0] if option.is_flag else f"{option.opts[0]} {option.metavar or 'N'}"
                default = "" if option.is_flag or option.default is None else f"`{option.default}`"
                yield f"| `{usage}` | {option.help} | {default} |"
        yield ""
