"""The manual's tables are fresh, its reference is whole, and its links lead somewhere."""

import re

import pytest

from docs.tools.examples import DOCS, PAGES
from docs.tools.reference import regenerate


def name(page):
    return str(page.relative_to(DOCS.parent))


@pytest.mark.parametrize("page", sorted((DOCS / "reference").glob("*.md")), ids=name)
def test_the_generated_tables_are_fresh(page):
    text = page.read_text("utf-8")
    assert regenerate(text) == text, "Run make refresh-docs."


def test_the_reference_has_every_public_name():
    import pcksurrogate
    import pymc_ext

    text = (DOCS / "reference" / "python.md").read_text("utf-8")
    for package in (pcksurrogate, pymc_ext):
        assert [n for n in package.__all__ if f"{package.__name__}.{n}" not in text] in ([], ["__version__"])


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
