"""Write the parameters into a program's arguments and input files."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from pcksurrogate.errors import InputError, name_hint, some

# A format needs its letter or its precision, so that {k: 1} in a YAML template stays as it is.
FORMAT = rb"(?::([<>^]?[-+ ]?#?\d{0,3}(?:(?:\.\d\d?)?[eEfFgG]|\.\d\d?|d)))?"
ANY_NAME = re.compile(r"(?<!\$)\{(([^\W\d]\w*)(?:\[-?\d+\])?)" + FORMAT.decode() + r"\}")


def require_placeholders(
    names: Sequence[str],
    arguments: Sequence[str],
    templates: Collection[bytes],
    optional: Collection[str] = (),
) -> None:
    """Refuse a misspelt placeholder, and a parameter that the program would never see, unless it is `optional`.

    A template has braces of its own, so only a placeholder that is meant for a vector counts as misspelt there.
    """
    texts = [*(argument.encode() for argument in arguments), *templates]
    vectors = {name.partition("[")[0] for name in names if "[" in name}
    for i, text in enumerate(texts):
        for found in ANY_NAME.finditer(text.decode(errors="replace")):
            is_argument, is_plain = i < len(arguments), found[0] == f"{{{found[2]}}}"
            if found[1] not in names and (found[2] in vectors or (is_argument and is_plain)):
                hint = name_hint(found[1], names, "{{{}}}", 0.4)
                raise InputError(
                    f"{'The command' if is_argument else 'A template'} uses {{{found[1]}}}, which is not among "
                    f"{some(names)}. {hint}".strip()
                )
    given = {*optional, *(found[1].decode() for text in texts for found in _pattern(names).finditer(text))}
    for name in names:
        if name not in given and any(f"${{{name}}}".encode() in text for text in texts):
            raise InputError(
                f"The program is never given {name!r}, since ${{{name}}} is left for the program itself. Write "
                f"{{{name}}} where its value belongs, or ${{{name}:.17g}} if that follows a dollar sign."
            )
        if name not in given:
            raise InputError(
                f"The program is never given {name!r}. Put {{{name}}} in the command or a template, or "
                f"{{{name}:10.3e}} to choose its format."
            )


def filled(text: bytes, values: Mapping[str, float], argument: bool = False) -> bytes:
    """`text` with each ``{name}`` at full precision, and each ``{name:format}`` in that format.

    ``${name}`` stays, since it is the program's own variable in a shell script, LAMMPS or MOOSE.
    """

    def spelling(found: re.Match[bytes]) -> bytes:
        value, form = values[found[1].decode()], (found[2] or b"").decode()
        if form:
            return format(round(value) if form.endswith("d") else float(value), form).encode()
        if argument and isinstance(value, float) and value < 0:
            # With an exponent, argparse would take it for an option.
            return np.format_float_positional(value, trim="0").encode()
        # YAML 1.1 takes 1e-05 for a text.
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value)).encode()

    return _pattern(values).sub(spelling, text)


def _pattern(names: Collection[str]) -> re.Pattern[bytes]:
    choices = b"|".join(re.escape(name.encode()) for name in names)
    return re.compile(rb"(?!(?<=\$)\{[^:}]*\})\{(" + choices + rb")" + FORMAT + rb"\}")


def as_written(names: Iterable[str], x: Iterable[float], whole: Collection[str]) -> dict[str, int | float]:
    """The parameters by name. Those that the user fixed as `whole` numbers are written without a decimal point."""
    return {
        name: int(value) if name in whole and value % 1 == 0 else float(value)
        for name, value in zip(names, x, strict=True)
    }
