"""Validate a dict by a Pydantic model, and report each mistake with its key and a cure.

A field's description completes the sentence "It must be ...".
"""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from pcksurrogate.errors import InputError

# A message lists this many mistakes, and quotes this many characters of each.
MOST_MISTAKES, LONGEST_QUOTE = 8, 300
Model = TypeVar("Model", bound=BaseModel)


def validated(kind: type[Model], content: Mapping[str, Any], heading: str = "", prefix: str = "") -> Model:
    """Build the model, or raise one error that lists every mistake. The `prefix` stands before each key."""
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        entries = error.errors(include_url=False)[: 5 * MOST_MISTAKES]
        mistakes = list(dict.fromkeys(prefix + _explain(kind, content, entry) for entry in entries))
        listed = [text[: 2 * LONGEST_QUOTE] for text in mistakes[:MOST_MISTAKES]]
        if len(mistakes) > MOST_MISTAKES:
            listed.append("There are more mistakes.")
        raise InputError(heading + "\n  ".join(listed)) from None


def keys_of(section: type[BaseModel]) -> dict[str, FieldInfo]:
    """Its fields, by the keys that a file uses."""
    return {field.alias or name: field for name, field in section.model_fields.items()}


def _explain(kind: type[BaseModel], content: Any, error: Any) -> str:
    """Walk down to the setting at fault. Beyond it, Pydantic's path names the branches of a union."""
    section, description = kind, ""
    keys: list[str] = []
    inner: type[BaseModel] | None = kind
    for step in error["loc"]:
        if isinstance(step, int) and inner is not None:
            content = content if isinstance(content, list) else [content]
            if len(content) > 1:
                keys[-1] += f" number {step + 1}"
            content = content[step]
        elif inner is not None:
            section, field = inner, keys_of(inner).get(step)
            keys.append(str(step))
            content = content.get(step) if isinstance(content, Mapping) else content
            description = (field and field.description) or f"a table, headed [{step}]"
            inner = field and _section_in(field.annotation)
    key = ".".join(keys)
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return f"{key} is not a known setting. {_suggestion(keys[-1], section, kind)}"
    if error["type"] == "missing" and content is None:
        return f"{key} is missing. It must be {description}."
    return f"{key} must be {description}, not {content!r}."


def _suggestion(key: str, section: type[BaseModel], document: type[BaseModel]) -> str:
    for name, field in document.model_fields.items():
        home = _section_in(field.annotation)
        if home is not None and home is not section and key in keys_of(home):
            return f"It belongs under [{name}]."
    near = get_close_matches(key.lower(), list(keys_of(section)), 1)
    return f"Did you mean {near[0]}?" if near else f"The choices are {', '.join(keys_of(section))}."


def _section_in(annotation: Any) -> type[BaseModel] | None:
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
