"""Read the kernels' numeric constants and their comments, for the table in constants.md."""

import ast
import re
from itertools import takewhile
from pathlib import Path

KERNELS = Path(__file__).parents[1] / "xsynth" / "kernels"
# The constants of these define a statistic, or guard against rounding.
_UNTUNED = "statistics", "supply"


def constants():
    """The file, names, values, comment and records of each assignment of plain numbers."""
    for path in sorted(KERNELS.glob("*/*.py")):
        if path.parent.name in _UNTUNED:
            continue
        source = path.read_text(encoding="utf-8")
        lines = source.splitlines()
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign) and _is_numeric(node.value):
                above = takewhile(lambda x: x.startswith("#"), reversed(lines[: node.lineno - 1]))
                comment = " ".join(line[2:] for line in reversed(list(above)))
                beside = lines[node.end_lineno - 1].partition("  # ")[2]
                names, values = (ast.unparse(x).strip("()") for x in (node.targets[0], node.value))
                file = f"{path.parent.name}/{path.name}"
                yield file, names, values, comment or beside, _records(path)


def _is_numeric(value):
    parts = ast.Constant, ast.Tuple, ast.UnaryOp, ast.BinOp, ast.operator, ast.unaryop, ast.Load
    return all(isinstance(node, parts) for node in ast.walk(value))


def _records(path):
    """A module's docstring names them, or else its package's."""
    for file in (path, path.with_name("__init__.py")):
        about = " ".join(ast.get_docstring(ast.parse(file.read_text(encoding="utf-8"))).split())
        if said := re.search(r"Its constants were chosen on (.*)\.$", about):
            return said[1]
    return ""


def table():
    rows = [
        f"| `{names}` in `{file}` | {values} | {comment} | {records} |"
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
