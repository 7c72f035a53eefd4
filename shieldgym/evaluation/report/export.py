"""Writing tables as aligned text, Markdown and LaTeX, with every name left as text."""

import re
import shutil
import sys
from collections.abc import Iterable, Iterator

from rich.cells import cell_len

from shieldgym.evaluation.comparison.episode import one_line
from shieldgym.evaluation.report.tables import Column, Table
from shieldgym.evaluation.statistics.summary import lay_out

# Brackets are harmless unless they begin a link, and intervals are full of them.
_MARKDOWN = re.compile(r"[\\`*_|<>&~$@#]|(?<=\])[(\[]|(?<=\w):(?=//)")
_LATEX = str.maketrans(
    {
        **{char: f"\\{char}" for char in "&%$#_{}"},
        **{char: f"{{{char}}}" for char in "[]*`"},  # else options of \\, or ligatures
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "-": "{-}",
        "–": "--",
        "×": r"$\times$",
    }
)


def text(tables: Iterable[Table], width: int | None = None) -> str:
    """Align the tables. One that is wider than `width` goes on below, with its names again."""
    return "\n\n".join(
        f"{table.title}\n"
        + "\n\n".join(_blocks(table, width))
        + "".join(f"\n{note}" for note in _notes(table))
        for table in tables
    )


def terminal_width() -> int | None:
    """Return how many columns the terminal has, or None if the output goes elsewhere."""
    shown = getattr(sys.stdout, "isatty", bool)()
    return shutil.get_terminal_size().columns if shown else None


def markdown(tables: Iterable[Table]) -> str:
    return "\n".join(map(_markdown, tables))


def latex(tables: Iterable[Table]) -> str:
    """Return a `tabular` for each table. They need the package booktabs."""
    return "\n".join(map(_latex, tables))


def _blocks(table: Table, width: int | None) -> Iterator[str]:
    def aligned(columns: list[Column]) -> str:
        part = table._replace(columns=[*table.columns[: table.names], *columns])
        return lay_out(map(_halves, part.headings), part.cells, table.names)

    block: list[Column] = []
    for column in table.columns[table.names :]:
        if width and block and cell_len(aligned([*block, column]).partition("\n")[0]) > width:
            yield aligned(block)
            block = []
        block.append(column)
    yield aligned(block)


def _notes(table: Table) -> list[str]:
    return [one_line(note) for note in (*table.alerts, *table.notes)]


def _halves(heading: str) -> tuple[str, str]:
    first, _, rest = heading.partition(" ")
    return (first, rest) if rest else ("", first)


def _markdown(table: Table) -> str:
    rule = ["---" if k < table.names else "---:" for k in range(len(table.columns))]
    rows = [[_MARKDOWN.sub(r"\\\g<0>", cell) for cell in row] for row in table.cells]
    lines = "".join(f"| {' | '.join(row)} |\n" for row in (table.headings, rule, *rows))
    notes = "".join("\nNote: " + _MARKDOWN.sub(r"\\\g<0>", one) + "\n" for one in _notes(table))
    return f"**{table.title}**\n\n{lines}{notes}"


def _latex(table: Table) -> str:
    def cell(column: int, content: str) -> str:
        escaped = content.translate(_LATEX)
        if column >= table.names:
            return escaped.replace("{-}", "$-$").replace("{[}", "[").replace("{]}", "]")
        return re.sub(r"(?<!\})\{-\}(?!\{)", "-", escaped)

    stacked = (
        r"\shortstack[{}]{{{}\\{}}}".format("lr"[k >= table.names], *_halves(heading))
        if " " in heading
        else cell(k, heading)
        for k, heading in enumerate(table.headings)
    )
    rows = (" & ".join(cell(*pair) for pair in enumerate(row)) + r" \\" for row in table.cells)
    alignment = "l" * table.names + "r" * (len(table.columns) - table.names)
    lines = [
        f"% {table.title}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        " & ".join(stacked) + r" \\",
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        *(
            f"% {note}".replace("^^", "^ ^") for note in _notes(table)
        ),  # TeX reads ^^M as a line end
    ]
    return "\n".join(lines) + "\n"
