"""The command line's flags. An omitted flag passes nothing, so the library's default holds."""

import argparse
import inspect
import re
from collections.abc import Callable
from typing import Any, NoReturn

from xsynth.accessor import SynthAccessor
from xsynth.readers.opening import open_record
from xsynth.version import __version__

RENAMED = {
    "n_realizations": "--realizations",
    "n_years": "--years",
    "n_neighbors": "--neighbors",
}
TABLE_KEYWORDS = ("name", "units", "columns", "dayfirst", "decimal", "encoding")
DAILY_KEYWORDS = ("n_neighbors", "smooth")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # argparse would take a missing-value code such as -1e30 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xsynth: error: {message} (see {self.prog} --help)\n")


def _by_variable(convert: Callable[[str], Any]) -> dict[str, Any]:
    """A flag that takes VALUE, or NAME=VALUE for each of several variables."""

    class ByVariable(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, texts: Any, flag: Any = None) -> None:
            try:
                if len(texts) == 1 and "=" not in texts[0]:
                    value = convert(texts[0])
                else:
                    value = {name: convert(v) for name, v in (t.rsplit("=", 1) for t in texts)}
            except ValueError:
                parser.error(f"{flag} takes a value or NAME=VALUE pairs, not {' '.join(texts)!r}")
            setattr(namespace, self.dest, value)

    return {"nargs": "+", "action": ByVariable, "metavar": "[NAME=]VALUE"}


def _switch(text: str) -> bool | str:
    return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def _whole_or_auto(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


_WHOLE, _NUMBER = {"type": int, "metavar": "N"}, {"type": float, "metavar": "X"}
_SHAPES: dict[str, dict[str, Any]] = {
    **dict.fromkeys(
        (
            *RENAMED, "seed", "start_year", "first_realization", "year_start_month", "refine",
            "transition_lags", "annual_lags",
        ),
        _WHOLE,
    ),
    **dict.fromkeys(("min_coverage", "drought_quantile", "drought_weight", "tolerance"), _NUMBER),
    **dict.fromkeys(("dry_year_fraction", "wet_year_fraction"), _by_variable(float)),
    "zero_threshold": _by_variable(float),
    **dict.fromkeys(("log_transform", "normal_scores", "smooth"), _by_variable(_switch)),
    **dict.fromkeys(("aggregate", "units"), _by_variable(str)),
    "variables": {"nargs": "+", "metavar": "NAME"},
    "columns": {"nargs": "+", "metavar": "NAME"},
    "name": {"metavar": "NAME"},
    "encoding": {"metavar": "NAME"},
    "chunks": {"type": _whole_or_auto, "metavar": "N"},
    "dtype": {"choices": ("float64", "float32")},
    "freq": {"choices": ("monthly", "weekly")},
    "match": {"choices": ("values", "logs")},
    "persistence": {"choices": ("unbiased", "sample")},
    "matrix_repair_method": {"choices": ("spectral", "nearest")},
    "missing_values": {"nargs": "+", "metavar": "[NAME=]CODE"},
    "yields": {"nargs": "+", **_NUMBER},
    "dayfirst": {"action": argparse.BooleanOptionalAction},
    "decimal": {"choices": (".", ","), "metavar": "MARK"},
}  # fmt: skip
KEYWORDS = (*_SHAPES, "overwrite")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xsynth", description="Synthetic streamflow and precipitation ensembles.")
    parser.add_argument("--version", action="version", version=f"xsynth {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, output: str, default: str | None = None) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("-o", "--output", required=default is None, default=default, help=output)
        sub.add_argument("--overwrite", action="store_true", help="replace existing output")
        sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        return sub

    record = "the record: NetCDF, Zarr, or one or more text tables"
    command("demo", "generate and validate an ensemble from the example record",
            "a folder (default: a new one called xsynth-demo)", "")  # fmt: skip
    for method in ("kirsch", "ilich"):
        summary = f"generate an ensemble by the {method.title()} method"
        sub = command(method, summary, "a NetCDF file, or a Zarr store if it ends in .zarr")
        sub.add_argument("record", nargs="+", help=record)
        _add_flags(sub.add_argument_group("generating"), getattr(SynthAccessor, method))
        daily = sub.add_argument_group("daily series")
        daily.add_argument("--daily", action="store_true", help="disaggregate to days")
        _add_flags(daily, SynthAccessor.disaggregate, DAILY_KEYWORDS)
        _add_shared_flags(sub)

    sub = command("validate", "compare an ensemble with the record", "an HTML page", "")
    sub.add_argument("ensemble", help="a NetCDF file or a Zarr store")
    sub.add_argument("record", nargs="+", help=record)
    _add_flags(sub.add_argument_group("validating"), SynthAccessor.validate)
    _add_shared_flags(sub)

    sub = command("export", "write one CSV table for each series of an ensemble", "a folder")
    sub.add_argument("ensemble", help="a NetCDF file or a Zarr store")
    return parser


def keywords_of(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(function.__kwdefaults__ or ())


def _add_shared_flags(sub: argparse.ArgumentParser) -> None:
    _add_flags(sub.add_argument_group("reading tables"), open_record, TABLE_KEYWORDS)
    where = sub.add_argument_group("cluster").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use an existing dask cluster")


def _add_flags(group: Any, function: Callable[..., Any], only: tuple[str, ...] = ()) -> None:
    """A flag for each keyword of `function`, explained by its docstring."""
    entries = re.findall(r"(?m)^(\w[\w, ]*) : .*\n((?: {4}.*\n?)+)", inspect.getdoc(function) or "")
    helps = {name: text for names, text in entries for name in names.split(", ")}
    for keyword in only or keywords_of(function):
        default = (function.__kwdefaults__ or {})[keyword]
        text = " ".join(helps[keyword].replace("`", "").replace("%", "%%").split())
        group.add_argument(
            RENAMED.get(keyword, "--" + keyword.replace("_", "-")),
            dest=keyword,
            default=argparse.SUPPRESS,
            help=text.replace("An empty list", "'none'")
            + (f" Default: {default}." * (default is not None)),
            **_SHAPES[keyword],
        )
