"""Read the numeric constants and their comments from the source, for the table in constants.md."""

import ast
import functools
import re
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).parents[1] / "xsynth"
_FOLDERS = "kernels", "models", "operations/disaggregation", "operations/change"
# The constants of these define a statistic or a random stream, or guard against rounding.
_UNTUNED = {"statistics", "supply", "streams", "runtime"}
_CHOSEN_ON = re.compile(r"constants were chosen on (.*?)\.(?:\s|$)")
_SECTION_RULE = "# ---"


class Constant(NamedTuple):
    file: str
    names: str
    values: str
    comment: str
    records: str


def constants():
    """One for each assignment of plain numbers."""
    for path in sorted(path for folder in _FOLDERS for path in (PACKAGE / folder).rglob("*.py")):
        if _UNTUNED & {path.parent.name, path.stem}:
            continue
        source = path.read_text(encoding="utf-8")
        lines = source.splitlines()
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign) and _is_numeric(node.value):
                before = lines[: node.lineno - 1]
                above = _as_text(reversed(list(takewhile(_is_comment, reversed(before)))))
                yield Constant(
                    path.relative_to(PACKAGE).as_posix(),
                    *(_without_brackets(part) for part in (node.targets[0], node.value)),
                    above or lines[node.end_lineno - 1].partition("  # ")[2],
                    _records(path, before),
                )


def _is_numeric(value):
    names = {node.id for node in ast.walk(value) if isinstance(node, ast.Name)}
    literals = {type(node.value) for node in ast.walk(value) if isinstance(node, ast.Constant)}
    return names <= {"np"} and bool(literals & {int, float}) and str not in literals


def _is_comment(line):
    return line.startswith("#")


def _as_text(comment_lines):
    return " ".join(line[2:] for line in comment_lines)


def _without_brackets(node):
    parts = node.elts if isinstance(node, ast.Tuple) else [node]
    return ", ".join(map(ast.unparse, parts))


def _records(path, lines_before):
    """The heading of its section names them, or else its module's docstring or its package's."""
    rules = [i for i, line in enumerate(lines_before) if line.startswith(_SECTION_RULE)]
    heading = _as_text(takewhile(_is_comment, lines_before[rules[-1] :])) if rules else ""
    docstrings = map(_docstring, (path, path.with_name("__init__.py")))
    said = _CHOSEN_ON.search(" ".join(" ".join([heading, *docstrings]).split()))
    return said[1] if said else ""


@functools.cache
def _docstring(path):
    return ast.get_docstring(ast.parse(path.read_text(encoding="utf-8")))


def table():
    rows = [
        f"| `{names}` in `{file}` | `{values}` | {comment} | {records or 'not recorded'} |"
        for file, names, values, comment, records in constants()
    ]
    return "\n".join(
        ["| Constant | Value | What it is, and trades | Chosen on |", "|---|---|---|---|", *rows]
    )


def setup(app):
    def fill(app, name, source):
        if name == "constants":
            source[0] = source[0].replace("<!-- constants -->", table())

    app.connect("source-read", fill)


if __name__ == "__main__":
    print(table())
