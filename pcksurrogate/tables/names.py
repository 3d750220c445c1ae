"""Find a column by its name, as people write it."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import product


def columns_called(spellings: Sequence[str], labels: Sequence[Sequence[str]]) -> list[int]:
    """The columns whose `labels`, such as a name and a unit, come nearest to one of the `spellings`."""
    # Letter case counts for more than a unit: "T" is "T (K)" rather than "t".
    for plain, unitless in product((_stripped, folded), (False, True)):
        wanted = set(map(plain, spellings))
        found = [
            i
            for i, own in enumerate(labels)
            if any(
                plain(without_unit(text) if unitless else text) in wanted for text in [*own, " ".join(own)]
            )
        ]
        if found:
            return found
    return []


def _stripped(name: str) -> str:
    return name.strip()


def folded(name: str) -> str:
    """A name without what differs between two typings of it."""
    return (
        re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).replace("\u200b", "")).strip().casefold()
    )


def without_unit(name: str) -> str:
    return re.sub(r"[(\[（].*[)\]）]\s*$", "", name)
