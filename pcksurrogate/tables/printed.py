"""The numbers that a program prints, in the ways that common languages print them."""

import re
from pathlib import Path

import numpy as np

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pcksurrogate.tables.cells import readings
from pcksurrogate.tables.text import decode, read_bytes

# MATLAB and Octave print a common factor above an array, and break a wide one into groups of columns.
FACTOR = re.compile(r"\s*(\d[\d.]*(?:[eE][-+]?\d+)?)\s*\*\s*")
# R starts each line with its first index, and heads each block of a matrix with those of its columns.
INDICES = re.compile(r"^\s*\[\d+\](?=\s+[^\[\]]+$)|\[\d+,\]|\[,\d+\]")
BLOCK = re.compile(r"\s*(?:Columns? (\d+).*|\[,(\d+)\](?:\s+\[,\d+\])*\s*)")
WRAPPERS = re.compile(
    r"\b(?:dtype=[\w.]+|shape=\([\d, ]*\))|(?:np\.)?(?:float\d+|array|tensor|Array)\(|[\[\](),;]"
)
# In fields of a fixed width, a minus sign may take the place of the space. Each such number has its point.
TOUCHING = re.compile(r"(?<=[\d.])(?=[-+]\d*\.\d)")


def read_numbers(path: PathLike) -> Array:
    """All numbers on the lines of a program's output that hold nothing else, in order."""
    text, _ = decode(read_bytes(Path(path)), Path(path))
    rows: list[list[float]] = []
    factor, begun, paused = 1.0, False, False
    # The rows of the matrix that is being printed start at `top`. In a later block of it, `row` is the next one.
    top = row = end = 0
    for line in text.split("\n"):
        if found := FACTOR.fullmatch(line):
            factor, begun, paused = _number(found[1]) or np.nan, False, False
        elif found := BLOCK.fullmatch(line):
            if int(found[1] or found[2]) == 1:
                top = row = end = len(rows)
            else:
                row, end = top, len(rows) if end == top else end
            begun = paused = False
        elif not line.strip():
            paused = begun
        elif (values := _numbers_on(line)) is None or paused:
            factor, begun, paused = 1.0, False, False
            rows += [values] if values else []
        elif values:
            scaled, begun = [factor * value for value in values], True
            if row < end:
                rows[row] += scaled
                row += 1
            else:
                rows.append(scaled)
    if not rows:
        raise InputError("the program gave no line that holds only numbers")
    return np.concatenate(rows)


def _numbers_on(line: str) -> list[float] | None:
    """None if the line holds anything else."""
    words = WRAPPERS.sub(" ", INDICES.sub(" ", line)).split()
    values = [_numbers_in(word) for word in words if word != "..."]
    if None in values:
        return None
    if values and "..." in words:
        raise InputError("the printed array is shortened with '...'; print its numbers one by one")
    return [value for part in values for value in part or []]


def _numbers_in(word: str) -> list[float] | None:
    if (value := _number(word)) is not None:
        return [value]
    parts = TOUCHING.split(word)
    values = [_number(part) if "." in part else None for part in parts]
    return None if None in values else values  # type: ignore[return-value]


def _number(word: str) -> float | None:
    if word.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return float(word)
    return np.nan if word == "NA" else readings(word)[0]
