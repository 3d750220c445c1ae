"""Read a TOML file into a Pydantic model, and report each mistake with its key and a cure."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from pcksurrogate.errors import InputError
from pcksurrogate.tables import decode, read_bytes
from pymc_ext.validation import LONGEST_QUOTE, validated

FORMAT_VERSION = 1
MAX_BYTES = 500_000
# The parser's memory grows with the square of the parts in a dotted key.
LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}""")
# What word processors and web pages put in place of plain quotes, spaces and minus signs.
TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\u00a0": " ", "−": "-", "\u200b": ""}
)


class Section(BaseModel):
    """A table of a TOML file. Its fields are made by `setting`, and the manual's tables are made from them."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    @field_validator("*", mode="before")
    @classmethod
    def _read_quoted_number(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        kinds = {annotation, *get_args(annotation)}
        return unquoted(value) if kinds & {int, float} and str not in kinds else value


def unquoted(value: Any) -> Any:
    """The number that a text such as "300" holds. Anything else stays as it is."""
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d{1,18}(\.\d+)?([eE][-+]?\d\d?)?", value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    return value


def unquoted_within(entry: dict[str, Any], *keys: str) -> dict[str, Any]:
    """The entry, with the numbers under these keys unquoted, in lists and tables too."""

    def read(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: unquoted(inner) for name, inner in value.items()}
        return list(map(unquoted, value)) if isinstance(value, list) else unquoted(value)

    return {key: read(value) if key in keys else value for key, value in entry.items()}


def listed(value: Any) -> Any:
    """A table that may be repeated, as a list even if it was headed as a single one."""
    return [value] if isinstance(value, dict) else value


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
    log_likelihood: bool | None = setting(
        "Whether `posterior.nc` has each datum's log-likelihood, which ArviZ's `loo` needs. By default it does for up "
        "to 500 data.",
        "true or false",
        None,
    )
    posterior_predictive: bool | None = setting(
        "The same for new data that the fitted model generates, which ArviZ's predictive plots need.",
        "true or false",
        None,
    )


Model = TypeVar("Model", bound=Document)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's tables, and its text."""
    if path.is_file() and (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path} holds {size / 1e3:.0f} kB, and the limit is {MAX_BYTES / 1e3:.0f} kB. Check that it is the right "
            "file. Measurements belong in a data file."
        )
    text, _ = decode(read_bytes(path), path)
    try:
        return _parse(text, path), text
    except tomllib.TOMLDecodeError:
        # Text that was copied from a web page or a chat may also come between Markdown's fences.
        plain = re.sub(r"(?m)^```\w*[ \t]*$", "", text.translate(TYPOGRAPHY))
    try:
        return _parse(plain, path), plain
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = plain.split("\n")[int(found[1]) - 1].strip()[:LONGEST_QUOTE] if found else ""
        hint = "Write each setting once, as key = value, with text in quotes."
        if "\\" in line:
            hint = "Write paths with / rather than \\."
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = "Write numbers with a decimal point and without separators."
        raise InputError(
            f"{path} is not valid TOML: {str(error)[-LONGEST_QUOTE:]}.{line and f' The line is: {line}'}\n{hint}"
        ) from None


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        if not LONG_KEY.search(text):
            return tomllib.loads(text)
    except RecursionError:
        pass
    except ValueError as error:
        if isinstance(error, tomllib.TOMLDecodeError):
            raise
        raise InputError(
            f"{path} has a number with too many digits. Check that it is the right file."
        ) from None
    raise InputError(f"{path} nests its keys or brackets far too deeply. Check that it is the right file.")


def validate(kind: type[Model], content: Mapping[str, Any], place: object) -> Model:
    """Build the model, or raise one error that lists every mistake."""
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{place} has the newer format {version}. Upgrade pcksurrogate.")
    return validated(kind, content, f"{place}: ")


@contextmanager
def under(key: str) -> Iterator[None]:
    """Name the setting or the file that an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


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
