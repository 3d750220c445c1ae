"""Follow a page of the manual as its reader would.

- A block after a sentence that ends "as `name`:" is saved as that file.
- Other ``python`` blocks run in one interpreter. A ``text`` block after "prints:" shows what the last printed.
- In a ``console`` block, each line after ``$`` is run, and the lines below it show what it prints.
- Other ``sh`` blocks install or test the project itself, as ``.ci/run`` does.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent
PAGES = [DOCS.parent / "README.md", DOCS.parent / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^(?P<lead>.*)\n\n```(?P<kind>.*)\n(?P<body>(?s:.*?))^```$", re.MULTILINE)
# What stands for the reader's own folder, in the paths that a command prints.
HOME = "..."
SERVER = "http://localhost:4242"
# The exit status of a command that leaves calls to its reader.
PENDING = 4
# Which lines of progress a command writes depends on the clock, so no page shows them.
PROGRESS = re.compile(r"^\[\d+:\d\d:\d\d\] .*\n", re.MULTILINE)


@dataclass(frozen=True)
class Output:
    """What the page shows at `span` of its text, and what was really printed."""

    span: tuple[int, int]
    shown: str
    printed: str


def has_examples(page: Path) -> bool:
    return any(block["kind"] in ("python", "console") for block in BLOCK.finditer(page.read_text("utf-8")))


def follow(page: Path, folder: Path, server: str = SERVER) -> Iterator[Output]:
    """Carry out the page's steps in `folder`. A step that fails, or warns without showing it, raises.

    `server` is the address of the UM-Bridge server that stands in for the reader's.
    """
    names: dict[str, Any] = {"__name__": "__main__"}
    place, printed = folder, ""
    for block in BLOCK.finditer(page.read_text("utf-8")):
        kind, body = block["kind"], block["body"]
        if saved := re.search(r"as `([^`]+)`:$", block["lead"]):
            (place / saved[1]).write_text(body, "utf-8")
        elif kind == "python":
            printed = _run_python(body.replace(SERVER, server), names, place)
        elif kind == "text" and block["lead"].endswith("prints:"):
            yield Output(block.span("body"), body, printed)
        elif kind == "console":
            for step in re.finditer(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
                if step[1].startswith("cd "):
                    place /= step[1][3:]
                    continue
                start, end = (block.start("body") + edge for edge in step.span(2))
                yield Output((start, end), step[2], _run_command(step[1], place).replace(str(folder), HOME))
        elif kind != "sh" and not kind.startswith("{"):
            raise ValueError(f"{page.name}: nothing runs the {kind} block after {block['lead']!r}.")


def _run_python(code: str, names: dict[str, Any], place: Path) -> str:
    from pcksurrogate import SurrogateWarning
    from pymc_ext import CalibrationWarning

    with contextlib.chdir(place), contextlib.redirect_stdout(io.StringIO()) as out, warnings.catch_warnings():
        for category in (SurrogateWarning, CalibrationWarning):
            warnings.simplefilter("ignore" if "not trusted" in code else "error", category)
        exec(code, names)
    return out.getvalue()


def _run_command(command: str, place: Path) -> str:
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, shell=True, cwd=place, env=environment, capture_output=True, text=True)
    if done.returncode not in (0, PENDING):
        raise RuntimeError(f"{command} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return PROGRESS.sub("", done.stderr) + done.stdout
