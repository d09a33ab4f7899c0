"""Every Python block in the README and the docs runs, and so does every `jaxvol` command in a shell block.

So do those of each release, which tests/released keeps, and the example in each public docstring.
"""

import doctest
import inspect
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxvol
from jaxvol.cli import invoke
from jaxvol.models.base import MODELS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
MANY_PATHS = {
    "contracts.md",
    "autocallable.md",
    "batch.md",
    "Asian",
    "Cliquet",
    "Autocallable",
    "VarianceSwap",
    "asian_price",
    "barrier_price",
    "american_price",
}
LONG_PAGES = {
    "autocallable",
    "barrier-under-local-vol",
    "simulation",
    "swaps",
    "studies",
    "clock-and-events",
    "training-set",
    "adding-a-contract",
    "batch",
    "contracts",
    "local-vol",
    "risk",
    "using-a-fit",
    "tutorial",
    "adding-a-model",
    "populations",
    "before-earnings",
}
PUBLIC = [*jaxvol.__all__, *jaxvol.contracts.__all__]


def examples(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


def released_pages():
    """Those with an example that no page of today's has, nor a released one that runs already."""
    covered = {example for page in PAGES for example in examples(page)}
    for page in sorted(ROOT.glob("tests/released/*/examples/*.md"), key=lambda page: -page.stat().st_size):
        if set(examples(page)) - covered:
            covered |= set(examples(page))
            yield page


@pytest.fixture
def checkout(tmp_path, monkeypatch, request):
    """A folder like the repository's, in which an example may write files and define models."""
    if request.node.callspec.id.rpartition("/")[2] in MANY_PATHS or "local-vol" in request.node.name:
        request.getfixturevalue("full_speed_once")
    for folder in ("data", "experiments"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    yield
    for name in [name for name, kind in MODELS.items() if not kind.__module__.startswith("jaxvol.")]:
        del MODELS[name]


def as_case(page):
    """Today's pages that run for long are slow, and so is any page that only a release still has."""
    is_slow = page.stem in LONG_PAGES or page not in PAGES
    return pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("page", [*map(as_case, [*filter(examples, PAGES), *released_pages()])])
def test_examples_run(page, checkout):
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("jaxvol "):
                assert invoke(shlex.split(line, comments=True)[1:]) == 0, line
    if page.parent == ROOT / "docs" / "examples":
        pictures = re.findall(r"\]\(\.\./images/([\w.-]+)\)", page.read_text("utf-8"))
        assert pictures and all(map(os.path.exists, pictures)), "an example draws the pictures that it shows"
        for name in pictures if os.environ.get("KEEP_IMAGES") else ():
            shutil.copy(name, ROOT / "docs" / "images")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def documented(name):
    """A public name's object, then the public methods and properties of a class. A subclass's are its base's."""
    value = getattr(jaxvol if name in jaxvol.__all__ else jaxvol.contracts, name)
    yield name, value
    if isinstance(value, type) and not {jaxvol.Model, jaxvol.contracts.Contract} & set(value.__mro__[1:]):
        for key, member in vars(value).items():
            is_code = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod | property)
            if is_code and (key == "__call__" or not key.startswith("_")):
                yield f"{name}.{key}", getattr(value, key)


def gaps(label, value):
    """What a docstring lacks."""
    text = inspect.getdoc(value) or ""
    if not text:
        yield "a docstring"
    if "." not in label and ">>> " not in text:
        yield "an example"
    if isinstance(value, property) or label == "InputError":
        return
    signature = inspect.signature(value)
    listed = "".join(re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", text, re.MULTILINE))
    heads = " ".join(re.findall(r"^    (\S[^:\n]*):", listed, re.MULTILINE))
    for argument in signature.parameters:
        if argument not in ("self", *re.findall(r"\w+", heads)) and not argument.startswith("_"):
            yield f"the argument {argument}"
    has_result = not isinstance(value, type) and signature.return_annotation not in (None, "None")
    if has_result and signature.parameters.keys() - {"self"} and "\nReturns:" not in text:
        yield "Returns"
    if "." not in label and label != "Model" and inspect.isroutine(value) and "\nRaises:" not in text:
        yield "Raises"
    if "numpy.number" in str(signature):  # ArrayLike, spelt out
        yield "a readable signature: import annotations from __future__"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_in_full(name):
    missing = [f"{label} lacks {gap}" for label, value in documented(name) for gap in gaps(label, value)]
    assert not missing, "; ".join(missing)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_s_example_prints_what_it_shows(name, checkout):
    runner, report = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS), []
    for label, value in documented(name):
        text = inspect.getdoc(value) or ""
        test = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, label, None, 0)
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
