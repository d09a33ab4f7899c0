"""A table of text as LaTeX, in which a user's label stays text."""

import re
import unicodedata

from jaxvol.report.tables import ABSENT, TextTable

_SPECIAL = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{
        character: "{" + character + "}" for character in "[]*"
    },  # which would be options of the \\ before them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
# pdfLaTeX has Greek letters only as mathematics, and of the capitals only those unlike a Latin one.
_GREEK = {
    letter: "$\\" + (name.title() if letter.isupper() else name) + "$"
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_TRANSLATION = str.maketrans(_SPECIAL | _GREEK)
_NUMBER = re.compile(r"(?<![\w.])(-?\d[\d.]*)(?:e([+-]\d+))?")


def escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(_TRANSLATION))  # two hyphens would become a dash


def latex_file(tables: dict[str, TextTable]) -> str:
    """A `tabular` for each table, under a line with its title. The first column is text, and the rest numbers."""
    parts = [r"% Written by jaxvol. It needs \usepackage{booktabs}."]
    for title, (header, rows) in tables.items():
        body = [[escaped(row[0]), *map(_numbers, row[1:])] for row in rows]
        lines = [
            r"\noindent{\footnotesize\setlength{\tabcolsep}{4pt}%",
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            r"\toprule",
            rf"\multicolumn{{{len(header)}}}{{l}}{{{escaped(title)}}} \\",
            r"\midrule",
            " & ".join(map(escaped, header)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in body),
            r"\bottomrule",
            r"\end{tabular}}",
        ]
        parts.append("\n".join(lines))
    return parts[0] + "\n" + "\n\n\\medskip\n".join(parts[1:]) + "\n"


def _numbers(cell: str) -> str:
    """A cell that jaxvol wrote, with true minus signs and powers of ten."""

    def typeset(match: re.Match[str]) -> str:
        digits = match[1].removesuffix(".")
        if match[2]:
            return rf"${digits}\times10^{{{int(match[2])}}}$"
        return f"${digits}$" if digits.startswith("-") else digits

    return "--" if cell == ABSENT else _NUMBER.sub(typeset, escaped(cell))
