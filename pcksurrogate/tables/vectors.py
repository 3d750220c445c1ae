"""Tables with vectors in brackets, as OpenFOAM writes them. Each number becomes a column of its own."""

from __future__ import annotations

import re
from typing import Any

from pcksurrogate.tables.cells import is_gap, is_number

VECTOR = re.compile(r"[(\[]\s*[-+.\d][-+.\deE]*(?:\s+[-+.\d][-+.\deE]*)+\s*[)\]]")
# A word with any unit in brackets after it, or a bracket.
TOKEN = re.compile(r"[^\s()\[\],]+(?: ?[(\[][^\s()\[\]]+[)\]])?|[()\[\]]")
DEEPEST = 10


def without_vectors(lines: list[tuple[int, str]]) -> list[tuple[int, str]] | None:
    """The lines with their brackets taken out, and a name for each number; None if they hold no vectors."""
    rows = {i for i, (_, line) in enumerate(lines) if VECTOR.search(line) and _is_data(line)}
    if not rows or 2 * len(rows) < sum(bool(re.match(r"\s*[-+.\d]", line)) for _, line in lines):
        return None
    flat = [(n, re.sub(r"[()\[\]]", " ", line) if i in rows else line) for i, (n, line) in enumerate(lines)]
    first = min(rows)
    for i in range(max(first - 2, 0), first):
        marker, _, header = re.split(r"(?<=[#%!])(?![#%!])()|^(?!\s*[#%!])", lines[i][1], maxsplit=1)
        if names := _names(_nested(header, True), _nested(lines[first][1], False), ""):
            flat[i] = lines[i][0], f"{marker} {' '.join(names)}"
    return flat


def _is_data(line: str) -> bool:
    return all(is_number(word) or is_gap(word) or "inf" in word for word in re.findall(r"[^\s()\[\]]+", line))


def _nested(line: str, is_header: bool) -> list[Any]:
    """Lists within lists. In a header, "force(x y z)" is the pair of that name and its list."""
    stack: list[list[Any]] = [[]]
    for token in (TOKEN if is_header else re.compile(r"[^\s()\[\]]+|\S")).finditer(line):
        if token[0] in "([" and len(stack) < DEEPEST:
            inner: list[Any] = []
            is_named = is_header and stack[-1] and line[token.start() - 1].isalnum()
            stack[-1].append((stack[-1].pop(), inner) if is_named else inner)
            stack.append(inner)
        elif token[0] not in ")]":
            stack[-1].append(token[0])
        elif len(stack) > 1:
            stack.pop()
    return stack[0]


def _names(header: Any, numbers: Any, prefix: str) -> list[str] | None:
    """One for each number; None if the header is not shaped like the row."""
    if isinstance(header, tuple):
        return _names(header[1], numbers, f"{prefix}{header[0]}_")
    if isinstance(header, str):
        if isinstance(numbers, str):
            return [prefix + header]
        name, *unit = re.split(r"(?= ?[(\[])", header, maxsplit=1)
        parts = "xyz" if len(numbers) == 3 else range(1, len(numbers) + 1)
        header = [f"{name}_{part}{''.join(unit)}" for part in parts]
    if isinstance(numbers, str):
        return None
    if len(header) != len(numbers):
        return None
    found = [_names(name, own, prefix) for name, own in zip(header, numbers, strict=True)]
    return None if None in found else [name for own in found for name in own or ()]
