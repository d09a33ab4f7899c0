"""Every Python block in the README and the docs runs, and so does every `jaxvol` command in a shell block.

So do those of each release, which tests/released keeps.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from jaxvol.cli import invoke
from jaxvol.models.base import MODELS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


# A released page needs its own run only once today's pages have dropped or changed one of its examples.
CURRENT = {example for page in PAGES for example in examples(page)}
RELEASED = [
    page for page in sorted(ROOT.glob("tests/released/*/examples/*.md")) if set(examples(page)) - CURRENT
]


@pytest.mark.parametrize(
    "page", [*filter(examples, PAGES), *RELEASED], ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_examples_run(page, tmp_path, monkeypatch):
    for folder in ("data", "experiments"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    try:
        for language, code in examples(page):
            if language == "python":
                exec(compile(code, page.name, "exec"), namespace)
                continue
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("jaxvol "):
                    assert invoke(shlex.split(line, comments=True)[1:]) == 0, line
    finally:
        for name in [name for name, kind in MODELS.items() if not kind.__module__.startswith("jaxvol.")]:
            del MODELS[name]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
