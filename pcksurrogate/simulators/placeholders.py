"""Write the parameters into a program's arguments and input files."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches

import numpy as np

from pcksurrogate.errors import InputError

# A format needs its letter or its precision, so that {k: 1} in a YAML template stays as it is.
FORMAT = rb"(?::([<>^]?[-+ ]?#?\d{0,3}(?:(?:\.\d\d?)?[eEfFgG]|\.\d\d?|d)))?"


def require_placeholders(
    names: Sequence[str], arguments: Sequence[str], templates: Collection[bytes]
) -> None:
    """Refuse a misspelt placeholder in the arguments, and a parameter that the program would never see."""
    for argument in arguments:
        for name in re.findall(r"\{([^\W\d]\w*)\}", argument):
            if name not in names:
                guess = "".join(
                    f" Did you mean {{{close}}}?" for close in get_close_matches(name, names, 1, 0.4)
                )
                raise InputError(
                    f"The command uses {{{name}}}, which is not among {', '.join(names)}.{guess}"
                )
    texts = [*(argument.encode() for argument in arguments), *templates]
    given = {found[1].decode() for text in texts for found in _pattern(names).finditer(text)}
    for name in names:
        if name not in given:
            raise InputError(
                f"The program is never given {name!r}. Put {{{name}}} in the command or a template, or "
                f"{{{name}:10.3e}} to choose its format."
            )


def filled(text: bytes, values: Mapping[str, float], argument: bool = False) -> bytes:
    """`text` with each ``{name}`` at full precision, and each ``{name:format}`` in that format."""

    def spelling(found: re.Match[bytes]) -> bytes:
        value, form = values[found[1].decode()], (found[2] or b"").decode()
        if form:
            return format(round(value) if form.endswith("d") else float(value), form).encode()
        if argument and isinstance(value, float) and value < 0:
            # With an exponent, argparse would take it for an option.
            return np.format_float_positional(value, trim="0").encode()
        return repr(value).encode()

    return _pattern(values).sub(spelling, text)


def _pattern(names: Collection[str]) -> re.Pattern[bytes]:
    return re.compile(
        rb"\{(" + b"|".join(re.escape(name.encode()) for name in names) + rb")" + FORMAT + rb"\}"
    )


def as_written(names: Iterable[str], x: Iterable[float], whole: Collection[str]) -> dict[str, int | float]:
    """The parameters by name. Those that the user fixed as `whole` numbers are written without a decimal point."""
    return {
        name: int(value) if name in whole and value % 1 == 0 else float(value)
        for name, value in zip(names, x, strict=True)
    }
