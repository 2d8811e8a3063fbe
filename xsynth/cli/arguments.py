"""The command line's flags. An omitted flag passes nothing, so the library's default holds."""

import argparse
import re
from collections.abc import Collection
from typing import Any, NoReturn

from xsynth.models.methods import METHODS
from xsynth.options import declared
from xsynth.options.signatures import help_of, options_of
from xsynth.options.value_types import CODES, Option
from xsynth.version import __version__

_RECORD = "the record: NetCDF, Zarr, or one or more tables"
_ENSEMBLE = "a NetCDF file or a Zarr store"
# With --daily, these come first in the help of a command that generates.
_USUAL = {
    "n_realizations", "n_years", "start_year", "seed", "uncertainty", "freq", "variables", "gaps",
    "year_start_month",
}  # fmt: skip
_ANNUAL = {
    "site": "The site that --annual is for, if its heading does not say.",
    "variable": "The variable that --annual is for, if the record has several.",
    "units": "The units of --annual, if it states none. By default, the record's.",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # argparse would take a missing-value code such as -1e30 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xsynth: error: {message} (see {self.prog} --help)\n")


def flag_of(keyword: str, option: Option) -> str:
    return option.flag or "--" + keyword.replace("_", "-")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xsynth", description="Synthetic streamflow and weather ensembles.")
    parser.add_argument("--version", action="version", version=f"xsynth {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, output: str | None, default: str | None = None) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        if output:
            required = default is None
            sub.add_argument("-o", "--output", required=required, default=default, help=output)
            sub.add_argument("--overwrite", action="store_true", help="replace existing output")
            sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        return sub

    command("demo", "generate and validate an ensemble from the example record",
            "a folder (default: a new one called xsynth-demo)", "")  # fmt: skip
    for method, model in METHODS.items():
        summary = f"generate an ensemble by the {method.title()} method"
        sub = command(method, summary, "a NetCDF file, or a Zarr store if it ends in .zarr")
        sub.add_argument("record", nargs="+", help=_RECORD)
        sub.usage = "%(prog)s record [record ...] -o OUTPUT [options]"
        usual = sub.add_argument_group("the usual options")
        generating = _add_flags(sub, "generating", declared.Generating, usual=usual)
        for part, text in _ANNUAL.items():
            generating.add_argument(f"--annual-{part}", metavar=part.upper(), help=text)
        _add_flags(sub, "fitting", model._fitting, usual=usual)
        daily = _add_flags(sub, "daily and hourly series", declared.Patterning)
        _add_flags(sub, "other rain", declared.Restructuring)
        usual.add_argument("--daily", action="store_true", help="disaggregate to days")
        daily.add_argument(
            "--hourly",
            nargs="*",
            metavar="FILE",
            help="disaggregate to hours, with the patterns of these files or else of the record",
        )
        change = sub.add_argument_group(
            "a climate model's change", argument_default=argparse.SUPPRESS
        )
        change.add_argument(
            "--past", nargs="+", metavar="FILE", help="its run for the record's time"
        )
        change.add_argument(
            "--future", nargs="+", metavar="FILE", help="its run for the time to come"
        )
        change.add_argument(
            "--extremes",
            type=float,
            metavar="X",
            help="a factor on the 99.9th percentile of daily rain",
        )
        _add_hourly_extremes(change)
        _add_flags(sub, "reading tables", declared.Parsing)
        _add_cluster_flags(sub)

    sub = command("disaggregate", "make an ensemble, or a model's run, daily or hourly", _ENSEMBLE)
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument("record", nargs="+", help="a daily or hourly record, for its patterns")
    sub.add_argument("--hourly", action="store_true", help="make hours, and not days")
    _add_flags(sub, "patterns", declared.Seeding)
    _add_flags(sub, "patterns", declared.Patterning)
    _add_hourly_extremes(_add_flags(sub, "other rain", declared.Restructuring))
    _add_flags(sub, "reading the record", declared.Mending, as_made=options_of(declared.Mending))
    _add_flags(sub, "reading tables", declared.Parsing)
    _add_cluster_flags(sub)

    sub = command("validate", "compare an ensemble with the record", "an HTML page", "")
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument("record", nargs="+", help=_RECORD)
    _add_flags(sub, "validating", declared.Validating, as_made=options_of(declared.Cleaning))
    _add_flags(sub, "reading tables", declared.Parsing)
    _add_cluster_flags(sub)

    sub = command("inspect", "show what would be read from a record, and its flaws", None)
    sub.add_argument("record", nargs="+", help=_RECORD)
    sub.add_argument("--plot", metavar="FILE", help="draw each series, with its gaps and flaws")
    sub.add_argument("--overwrite", action="store_true", help="replace an existing plot")
    _add_flags(sub, "reading the record", declared.Reading)
    _add_flags(sub, "reading tables", declared.Parsing)

    sub = command("export", "write an ensemble for another model", "a folder for csv, else a file")
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument(
        "--format",
        choices=("csv", "pywr", "dss"),
        help="A CSV table for each series, HDF5 for pywr, or a HEC-DSS collection. By default pywr "
        "if the output ends in .h5, dss if in .dss, and else csv.",
    )
    sub.add_argument(
        "--by",
        choices=("series", "realization"),
        help="what each CSV table holds; by default a series",
    )
    sub.add_argument("--gains", action="store_true", help="write the local inflow at each gauge")
    _add_flags(sub, "gains, if the ensemble carries no network", declared.Linking)

    sub = command("firm-yield", "find the largest demand that a reservoir meets", None)
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument(
        "--capacity", type=float, nargs="+", required=True, metavar="X", help="one or more"
    )
    _add_storage_flags(sub)
    sub.add_argument(
        "--pattern", type=float, nargs=12, metavar="X", help="each month's demand, in any units"
    )
    _add_flags(sub, "the yield", declared.Supplying)
    _add_cluster_flags(sub)

    sub = command("reservoir", "run a reservoir, and say how often it falls short",
                  "a NetCDF file or Zarr store for its storage, release and spill", "")  # fmt: skip
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument("--capacity", type=float, required=True, metavar="X", help="a volume")
    _add_storage_flags(sub)
    sub.add_argument(
        "--demand",
        nargs="+",
        required=True,
        metavar="X",
        help="a number, one for each month, a variable of the ensemble, or a file with dates",
    )
    sub.add_argument("--demand-units", metavar="TEXT", help="by default its own, or the inflow's")
    outlook = sub.add_argument_group("an outlook, by date")
    outlook.add_argument(
        "--until",
        metavar="DATE",
        help="end the run there, and list storage's percentiles and the chance of having run short",
    )
    outlook.add_argument("--plot", metavar="FILE", help="draw those")
    outlook.add_argument("--series", metavar="TEXT", help="the site or variable to draw")
    _add_flags(sub, "the inflow", declared.Selecting)
    _add_cluster_flags(sub)

    sub = command("return-levels", "find levels such as the 100-year flood or the 7Q10",
                  "a CSV table", "")  # fmt: skip
    sub.add_argument("data", nargs="+", help="an ensemble, or a record")
    sub.add_argument("--plot", metavar="FILE", help="draw the frequency curves")
    sub.add_argument("--series", metavar="TEXT", help="the site or variable to draw")
    sub.add_argument("--record", nargs="+", metavar="FILE", help="the record, for the plot")
    _add_flags(sub, "the levels", declared.RankingYears)
    _add_flags(sub, "reading tables", declared.Parsing)
    _add_cluster_flags(sub)

    sub = command("drought-events", "list every drought of an ensemble", "a CSV table")
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument("record", nargs="+", help=_RECORD)
    _add_flags(sub, "droughts", declared.FindingDroughts, as_made=options_of(declared.Reviewing))
    _add_flags(sub, "reading tables", declared.Parsing)
    _add_cluster_flags(sub)

    sub = command("design-droughts", "cut out droughts of a given rarity", _ENSEMBLE)
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument(
        "--return-period", type=float, required=True, metavar="YEARS", help="their rarity"
    )
    sub.add_argument("--plot", metavar="FILE", help="draw the drought levels by return period")
    sub.add_argument("--record", nargs="+", metavar="FILE", help="the record, for the plot")
    _add_flags(sub, "the droughts", declared.DesigningDroughts)
    _add_cluster_flags(sub)

    sub = command("representative", "choose a few weighted realizations", _ENSEMBLE)
    sub.add_argument("ensemble", help=_ENSEMBLE)
    sub.add_argument("-n", type=int, required=True, help="how many to choose")
    _add_cluster_flags(sub)
    return parser


def _add_hourly_extremes(section: Any) -> None:
    section.add_argument(
        "--hourly-extremes",
        type=float,
        default=None,
        metavar="X",
        help="a factor on the 99.9th percentile of each day's wettest hour",
    )


def _add_storage_flags(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--initial",
        type=float,
        metavar="X",
        help="the first storage, or in an outlook today's; by default full",
    )
    sub.add_argument(
        "--capacity-units",
        metavar="TEXT",
        help="of the capacity and the first storage; by default m3 for a flow in m3 s-1, and so on",
    )


def _add_cluster_flags(sub: argparse.ArgumentParser) -> None:
    where = sub.add_argument_group("cluster").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use an existing dask cluster")


def _add_flags(
    sub: argparse.ArgumentParser,
    title: str,
    group: Any,
    as_made: Collection[str] = (),
    usual: Any = None,
) -> Any:
    section = sub.add_argument_group(title)
    for keyword, option in options_of(group).items():
        text = help_of(option, keyword in as_made).replace("`", "").replace("%", "%%")
        if option.default is not None and keyword not in as_made:
            text += f" Default: {option.default}."
        (usual if usual and keyword in _USUAL else section).add_argument(
            flag_of(keyword, option),
            dest=keyword,
            default=argparse.SUPPRESS,
            help=text.replace("An empty list", "'none'"),
            **_shape(option),
        )
    return section


def _shape(option: Option) -> dict[str, Any]:
    takes = option.takes
    if takes is CODES:  # they may hold words for the table reader, so the command sorts them
        return {"nargs": "+", "metavar": takes.metavar}
    if option.by_variable:
        return {"nargs": "+", "action": _by_variable(option), "metavar": f"[NAME=]{takes.metavar}"}
    if takes.choices == (True, False):
        return {"action": argparse.BooleanOptionalAction}
    return {
        "type": option.parse if option.can_be_off else takes.parse,
        "metavar": takes.metavar,
        "nargs": "+" if takes.many else None,
        "choices": takes.choices or None,
    }


def _by_variable(option: Option) -> type[argparse.Action]:
    """A flag that takes VALUE, or NAME=VALUE for each of several variables."""
    parse = option.parse

    class ByVariable(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, texts: Any, flag: Any = None) -> None:
            try:
                if len(texts) == 1 and "=" not in texts[0]:
                    value = parse(texts[0])
                else:
                    value = {name: parse(v) for name, v in (t.rsplit("=", 1) for t in texts)}
            except ValueError:
                parser.error(f"{flag} takes a value or NAME=VALUE pairs, not {' '.join(texts)!r}")
            setattr(namespace, self.dest, value)

    return ByVariable
