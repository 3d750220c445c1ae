"""Rewrite the manual's generated tables, shown outputs and pictures.

Run: make refresh-docs, or python -m docs.tools.refresh PAGE... for the outputs of some pages only.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from docs.tools import pictures
from docs.tools.examples import PAGES, follow
from docs.tools.reference import regenerate
from tests.stand_ins import surroundings


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as name, surroundings(page, Path(name)) as server:
        folder = Path(name).resolve()
        for output in reversed(list(follow(page, folder, server))):
            text = text[: output.span[0]] + output.printed + text[output.span[1] :]
        if page.name == "tutorial.md":
            pictures.of_tutorial(folder / "cooling" / "results")
        if (traps := folder / "my-steel" / "results" / "traps.png").exists():
            shutil.copy(traps, pictures.PICTURES)
    page.write_text(regenerate(text), "utf-8")


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or PAGES:
        refresh(page)
    if not sys.argv[1:]:
        pictures.of_readme()
        pictures.of_stages()
