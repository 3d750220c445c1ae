"""Measure a page in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

SCREENS = {"laptop": (1280, 720), "phone": (360, 740)}
# Each frame is a screen. A headless window cannot be as narrow as a phone.
MEASURE = """
onload = () => document.body.append(JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, shown = e => e.offsetHeight && e.getBoundingClientRect().bottom <= frame.height;
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    first: [...page.querySelectorAll("h1, h2, p, tr")].filter(shown).map(e => e.innerText).join(" "),
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    scripts: page.scripts.length,
  };
})));
"""


def on_screens(report, folder):
    """For each screen, the text that shows without scrolling. The page must fit it, and need no other file."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    page = html.escape(report.read_text("utf-8"))
    frames = [
        f'<iframe width={width} height={height} srcdoc="{page}"></iframe>'
        for width, height in SCREENS.values()
    ]
    (folder / "screens.html").write_text(
        f"<meta charset=utf-8><script>{MEASURE}</script>{''.join(frames)}", "utf-8"
    )
    options = (
        "headless disable-gpu no-first-run disable-background-networking disable-component-update dump-dom"
    )
    options += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{option}" for option in options.split()),
        f"--user-data-dir={folder / 'profile'}",
    ]
    dom = subprocess.check_output(
        [*command, (folder / "screens.html").as_uri()], stderr=subprocess.DEVNULL, timeout=120
    )
    screens = json.loads(html.unescape(re.search(r"</iframe>(\[.*\])</body>", dom.decode())[1]))
    for screen in screens:
        assert [screen[fault] for fault in ("overflow", "broken", "fetched", "scripts")] == [0, 0, 0, 0]
    return dict(zip(SCREENS, (screen["first"] for screen in screens), strict=True))
