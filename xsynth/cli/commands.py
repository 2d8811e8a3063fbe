"""What each command does."""

from argparse import Namespace
from collections.abc import Callable
from contextvars import copy_context
from itertools import count
from pathlib import Path

import xarray as xr
from tqdm.dask import TqdmCallback

from xsynth import checks
from xsynth.cli import events, records, reservoirs
from xsynth.cli.console import check_output, in_flags, tell, write_ensemble
from xsynth.data import example
from xsynth.kernels.runtime import on_first_compile
from xsynth.messages import QUIET, counted, listing
from xsynth.models.methods import METHODS
from xsynth.operations.change.futures import change_factors
from xsynth.options import declared
from xsynth.options.signatures import picked
from xsynth.readers.datasets import open_dataset
from xsynth.readers.opening import open_record
from xsynth.readers.overview import describe_record, inspect_record, is_yearly
from xsynth.record.findings import in_brief
from xsynth.record.time.axis import HOUR
from xsynth.record.time.timeline import Timeline
from xsynth.validation.catalogue import STATISTICS
from xsynth.validation.record_plot import plot_record
from xsynth.validation.report import Report
from xsynth.validation.summary import amount, failures_in_words
from xsynth.writers.atomic import check_target, replacing
from xsynth.writers.whole import check_format

_EXPORTS = {".h5": "pywr", ".hdf5": "pywr", ".dss": "dss"}
_DEMO_ROWS = (
    "mean",
    "std",
    "lag1",
    "cross_correlation",
    "annual_std",
    "drought_duration",
    "storage",
)


def generate(args: Namespace) -> None:
    others = [
        *(path for flag in ("given", "past", "future") for path in getattr(args, flag, ())),
        *(args.hourly or ()),
        *_files(args, "downstream"),
        *records.long_record_files(args).values(),
    ]
    check_output(args, [*args.record, *others])
    check_format(args.output)
    daily = picked(declared.Patterning, vars(args))
    hourly = args.hourly is not None
    other_rain = picked(declared.Restructuring, vars(args))
    if (daily or other_rain or hasattr(args, "extremes")) and not (args.daily or hourly):
        raise ValueError(
            "--neighbors, --smooth, --wet-days, --dry-spells and --extremes apply to daily series; "
            "add --daily"
        )
    _check_hourly_extremes(args, hourly)
    if args.daily:
        checks.whole_number(
            "--years with --daily", getattr(args, "n_years", 1), 1, checks.MAX_DAILY_YEARS
        )
    if hasattr(args, "past") != hasattr(args, "future"):
        raise ValueError("a climate model's change needs both --past and --future")
    if hasattr(args, "first_realization") and not hasattr(args, "seed"):
        raise ValueError("--first-realization needs --seed, or the parts would not be one ensemble")
    obs, options = records.read(args, METHODS[args.command]._fitting)
    options |= picked(declared.Generating, vars(args)) | records.read_long_records(args, obs)
    if "given" in options:
        options["given"] = records.read_beside(args, args.given, "Given", options)
    ensemble = getattr(obs.synth, args.command)(**options)
    seed = ensemble.attrs["xsynth_seed"]
    if "annual" in options:
        tell(args, ensemble.attrs["xsynth_annual"].replace("the", "The", 1) + f" by {args.annual}")
    for told in ("xsynth_remarks", "xsynth_as_of"):
        for line in ensemble.attrs.get(told, "").splitlines():
            tell(args, line[0].upper() + line[1:])
    if hasattr(args, "past"):
        factors = change_factors(*(open_record(paths) for paths in (args.past, args.future)))
        tell(args, str(factors))
        ensemble = ensemble.synth.rescale(**factors)
    hours = records.read_beside(args, args.hourly, "Hours of") if args.hourly else obs
    if args.daily or hourly:
        ensemble = ensemble.synth.disaggregate(obs, seed=seed, **daily, **other_rain)
    if hasattr(args, "extremes"):
        ensemble = ensemble.synth.rescale(extremes=args.extremes)
    if hourly:
        ensemble = ensemble.synth.disaggregate(hours, freq="hourly", seed=seed, **daily)
    else:
        _offer_hours(args, obs, "daily" if args.daily else "coarser")
    write_ensemble(args, _with_hourly_extremes(args, ensemble), args.output)


def disaggregate(args: Namespace) -> None:
    check_output(args, [args.ensemble, *args.record])
    check_format(args.output)
    _check_hourly_extremes(args, args.hourly)
    obs, options = records.read(args, declared.Disaggregating)
    if not args.hourly:
        _offer_hours(args, obs, "daily")
    with open_dataset(args.ensemble) as ensemble:
        freq = "hourly" if args.hourly else "daily"
        finer = ensemble.synth.disaggregate(obs, freq=freq, **options)
        write_ensemble(args, _with_hourly_extremes(args, finer), args.output)


def _check_hourly_extremes(args: Namespace, hourly: bool) -> None:
    if args.hourly_extremes is not None and not hourly:
        raise ValueError("--hourly-extremes applies to hourly series; add --hourly")


def _with_hourly_extremes(args: Namespace, hours: xr.Dataset) -> xr.Dataset:
    factor = args.hourly_extremes
    return hours if factor is None else hours.synth.rescale(extremes=factor)


def _offer_hours(args: Namespace, obs: xr.Dataset, step: str) -> None:
    timeline = Timeline.of(obs)
    if timeline.step == "sub-daily" and HOUR % timeline.step_seconds == 0:
        tell(args, f"The record has hours, but the output is {step}. For hours, add --hourly")


def validate(args: Namespace) -> None:
    if args.output:
        check_output(args, [args.ensemble, *args.record])
    obs, options = records.read(args, declared.Validating)
    with open_dataset(args.ensemble) as ensemble, TqdmCallback(disable=args.quiet or None):
        report = ensemble.synth.validate(obs, **options)
    _conclude(args, report, args.output)


def inspect(args: Namespace) -> None:
    if args.plot:
        args.output = args.plot
        check_output(args, args.record)
    obs, notes, codes = records.open_files(args, args.record)
    options = picked(declared.Reading, vars(args)) | codes
    if is_yearly(obs):
        print(f"Read {describe_record(obs)}")
        return
    inspection = inspect_record(obs, options)
    print(f"Read {inspection.summary}\n\n{inspection.table.to_string(index=False)}\n")
    print(f"{inspection.kinds.reset_index().to_string(index=False)}\n")
    for note in [*inspection.notes, *notes]:
        print(note[0].upper() + note[1:])
    print("\nThe record may not be fit to use:" if inspection.findings else "\nNo flaw was found")
    for finding in in_brief(inspection.findings, inspection.periods):
        print(f"  {in_flags(str(finding))}")
    if args.plot:
        with replacing(args.plot, overwrite=args.overwrite) as temporary:
            plot_record(inspection.periods, inspection.findings, temporary)
        print(f"Wrote {args.plot}")


def export(args: Namespace) -> None:
    form = args.format or _EXPORTS.get(Path(args.output).suffix.lower(), "csv")
    if (links := getattr(args, "downstream", None)) and not args.gains:
        raise ValueError("--downstream applies to local inflows; add --gains")
    if form != "csv":
        if args.by:
            raise ValueError("--by applies to CSV tables; leave it out")
        check_output(args, [args.ensemble])
    with open_dataset(args.ensemble) as ensemble:
        flows = ensemble.synth.gains(downstream=links) if args.gains else ensemble
        write = getattr(flows.synth, f"to_{form}")
        by = {"by": args.by} if args.by else {}
        names = write(args.output, overwrite=args.overwrite, progress=not args.quiet, **by)
    if form == "csv":
        tell(args, f"Wrote {counted(len(names), 'table')} to {args.output}")
    else:
        tell(args, f"Wrote {args.output}: {listing(names, 4)}")


def demo(args: Namespace) -> None:
    names = (Path("xsynth-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    folder = Path(args.output or next(n for n in names if args.overwrite or not n.exists()))
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in ("ensemble.nc", "report.html")]
    for path in paths:
        check_target(path, overwrite=args.overwrite)
    obs = example()
    tell(args, f"Read the example record (USGS, Delaware River basin): {describe_record(obs)}")
    write_ensemble(args, obs.synth.ilich(n_realizations=100, seed=42), paths[0])
    with open_dataset(paths[0]) as ensemble:
        report = ensemble.synth.validate(obs)
    summary = report.summary().xs("streamflow", level="variable")
    tell(args, f"\n{'Compared with the record':44}{'error':>7}")
    for name in _DEMO_ROWS:
        error, verdict = summary.loc[name, "error"], "ok" if summary.loc[name, "ok"] else "FAILED"
        tell(args, f"  {STATISTICS[name].title:42}{amount(name, error):>7}  {verdict}")
    tell(args, "")
    _conclude(args, report, paths[1])


_COMMANDS: dict[str, Callable[[Namespace], None]] = {
    **dict.fromkeys(METHODS, generate),
    "disaggregate": disaggregate,
    "validate": validate,
    "inspect": inspect,
    "export": export,
    "demo": demo,
    "reservoir": reservoirs.reservoir,
    "return-levels": events.return_levels,
    "drought-events": events.drought_events,
    "firm-yield": reservoirs.firm_yield,
    "design-droughts": events.design_droughts,
    "representative": events.representative,
}


def run(args: Namespace) -> None:
    context = copy_context()
    context.run(QUIET.set, getattr(args, "quiet", False))
    with on_first_compile(lambda notice: tell(args, notice)):
        context.run(_COMMANDS[args.command], args)


def _files(args: Namespace, *flags: str) -> list[str]:
    return [getattr(args, flag) for flag in flags if hasattr(args, flag)]


def _conclude(args: Namespace, report: Report, page: str | Path) -> None:
    summary = report.summary()
    for caveat in report._caveats():
        tell(args, in_flags(caveat[0].upper() + caveat[1:]))
    tell(args, f"{summary['ok'].sum()} of {len(summary)} checks pass")
    for failure in failures_in_words(summary):
        tell(args, f"  {failure}")
    if page:
        report.to_html(page, overwrite=args.overwrite)
        tell(args, f"Wrote {page}")
