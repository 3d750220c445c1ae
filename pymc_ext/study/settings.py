"""Read a TOML file into a Pydantic model, and report each mistake with its key and a cure."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pcksurrogate.errors import InputError
from pcksurrogate.tables import decode, read_bytes

FORMAT_VERSION = 1
# What word processors and web pages put in place of plain quotes, spaces and minus signs.
TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\u00a0": " ", "−": "-", "\u200b": ""}
)


class Section(BaseModel):
    """A table of a TOML file. Its fields are made by `setting`, and the manual's tables are made from them."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)


def setting(meaning: str, form: str, default: Any = ..., **limits: Any) -> Any:
    """A key of a table. `meaning` is whole sentences, and `form` completes the sentence "It must be ..."."""
    return Field(default, title=meaning, description=form, **limits)


class Document(Section):
    format_version: int = setting("The version of the file's format.", "a whole number", FORMAT_VERSION)


class TableSource(Section):
    sheet: str | None = setting(
        "The sheet to read, where several in the workbook could be meant.", "a sheet's name, in quotes", None
    )
    decimal: Literal[".", ","] | None = setting(
        "The decimal sign, where the file itself does not show it.", '"." or ","', None
    )


class RunSettings(Section):
    seed: int = setting("The same seed gives the same result.", "a whole number of at least 0", 0, ge=0)


Model = TypeVar("Model", bound=Document)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's tables, and its text."""
    text, _ = decode(read_bytes(path), path)
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError:
        plain = text.translate(TYPOGRAPHY)
    try:
        return tomllib.loads(plain), plain
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = plain.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = "Write each setting once, as key = value, with text in quotes."
        if "\\" in line:
            hint = "Write paths with / rather than \\."
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = "Write numbers with a decimal point and without separators."
        raise InputError(
            f"{path} is not valid TOML: {error}.{line and f' The line is: {line}'}\n{hint}"
        ) from None


def validate(kind: type[Model], content: Mapping[str, Any], place: object) -> Model:
    """Build the model, or raise one error that lists every mistake."""
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{place} has the newer format {version}. Upgrade pcksurrogate.")
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        mistakes = dict.fromkeys(_explain(kind, content, entry) for entry in error.errors())
        raise InputError(f"{place}: " + "\n  ".join(mistakes)) from None


def existing_file(folder: Path, name: str, key: str) -> Path:
    """The file that a setting names, relative to the TOML file's folder."""
    for path in (
        folder / Path(spelling).expanduser() for spelling in (name, name.strip().replace("\\", "/"))
    ):
        if "\0" not in name and path.is_file():
            return path
    near = get_close_matches(path.name, [other.name for other in path.parent.glob("*")], 1)
    hint = (
        f"Did you mean {near[0]!r}?"
        if near
        else "Paths are relative to the TOML file, and are written with /."
    )
    raise InputError(f"{key}: there is no file {str(path)!r}. {hint}")


def _explain(kind: type[Section], content: Any, error: Any) -> str:
    """Walk down to the setting at fault. Beyond it, Pydantic's path names the branches of a union."""
    section, description = kind, ""
    keys: list[str] = []
    inner: type[Section] | None = kind
    for step in error["loc"]:
        if isinstance(step, int) and inner is not None:
            keys[-1] += f" number {step + 1}"
            content = content[step]
        elif inner is not None:
            section, field = inner, inner.model_fields.get(step)
            keys.append(step)
            content = content.get(step) if isinstance(content, Mapping) else content
            description = (field and field.description) or f"a table, headed [{step}]"
            inner = field and _section_in(field.annotation)
    key = ".".join(keys)
    if error["type"] == "extra_forbidden":
        return f"{key} is not a known setting. {_suggestion(keys[-1], section, kind)}"
    if error["type"] == "missing" and content is None:
        return f"{key} is missing. It must be {description}."
    return f"{key} must be {description}, not {content!r}."


def _suggestion(key: str, section: type[Section], document: type[Section]) -> str:
    for name, field in document.model_fields.items():
        home = _section_in(field.annotation)
        if home not in (None, section) and key in home.model_fields:  # type: ignore[union-attr]
            return f"It belongs under [{name}]."
    near = get_close_matches(key.lower(), list(section.model_fields), 1)
    return f"Did you mean {near[0]}?" if near else f"The choices are {', '.join(section.model_fields)}."


def _section_in(annotation: Any) -> type[Section] | None:
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)), None)
