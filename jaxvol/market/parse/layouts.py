"""Layouts that are not read. Each refusal names the layout, and the recipe in the manual that reshapes it."""

import re

from jaxvol.tables.columns import Row, texts_of
from jaxvol.tables.numbers import any_number
from jaxvol.tables.text import shown


def recipe(title: str) -> str:
    return f'A few lines of pandas reshape it: see "{title}" in the manual\'s docs/reshaping.md.'


def unread_layout(header: Row) -> str:
    """The cause and the remedy, if a header without a strike shows a layout that has a recipe."""
    texts = texts_of(header)
    if len(texts) > 2 and all(any_number(text) == any_number(text) for text in texts):
        return (
            "Its first row is all numbers. A table needs a row of headers, and a matrix of vols needs a name or "
            f"nothing in its top left cell, where this has {shown(texts[0])}. {recipe('A number in the corner')}"
        )
    numbered = [text for text in texts if re.search(r"\d", text)]
    if len(numbered) > max(3, len(texts) / 2) and any(re.search(r"\d ?[dwmy]", t.lower()) for t in numbered):
        return (
            f"Headers such as {shown(numbered[0])} seem to name both a tenor and a strike, so that one row holds a "
            f"whole surface. {recipe('A row for each day')}"
        )
    return ""
