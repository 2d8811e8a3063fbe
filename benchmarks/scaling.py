"""How time and memory grow with threads, size and the number of series."""

import tempfile
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from common import at_most, basin, in_new_process, path_of, row, seconds, side_by_side

import xsynth


def compilation() -> None:
    steps = {
        "Kirsch": "obs.synth.kirsch(n_years=5).compute()",
        "Ilich": "obs.synth.ilich(n_years=5).compute()",
        "disaggregation": "obs.synth.kirsch(n_years=5).synth.disaggregate(obs).compute()",
        "validation": "obs.synth.kirsch(n_realizations=20).synth.validate(obs)",
    }
    script = "import xsynth; from common import seconds; obs = xsynth.example()\n" + "\n".join(
        f"print(seconds(lambda: {code}, 1) - seconds(lambda: {code}, 1))" for code in steps.values()
    )
    with tempfile.TemporaryDirectory() as cache:
        times = in_new_process("-c", script, NUMBA_CACHE_DIR=cache)[0].split()
    figures = (f"{name} {float(time):.1f} s" for name, time in zip(steps, times, strict=True))
    row("Compiling, once for each install", "; ".join(figures))


def threads() -> None:
    obs = xsynth.example()
    kirsch = xsynth.Kirsch.fit(obs)
    ensembles = {
        "Kirsch": kirsch.generate(n_realizations=40_000, n_years=100, seed=1),
        "Ilich": basin().synth.ilich(n_realizations=4, n_years=1000, freq="weekly", seed=1),
        "daily": kirsch.generate(n_realizations=600, seed=1).synth.disaggregate(obs, seed=1),
    }
    for name, ensemble in ensembles.items():
        # One value from each realization: all the generating, without the assembling.
        tasks = ensemble.streamflow.data.map_blocks(lambda block: block[:, :1, :1].copy())
        one, two = (seconds(lambda n=n, t=tasks: t.compute(num_workers=n), 5) for n in (1, 2))
        row(f"Two threads over one, {name}", f"{one / two:.2f} times", "1.7", one / two >= 1.7)


def growth() -> None:
    for method, series_limit, count in (("kirsch", 12, 100), ("ilich", 25, 1)):

        def run(obs, realizations, years, repeats, method=method):
            options = {"n_realizations": realizations, "n_years": years, "freq": "weekly"}
            with dask.config.set(scheduler="synchronous"):
                return seconds(lambda: getattr(obs.synth, method)(**options).compute(), repeats)

        years = 1000 if method == "ilich" else 100
        base = run(basin(), count, years, 2)
        for what, time, limit in (
            ("realizations", run(basin(), 10 * count, years, 2), 11),
            ("years", run(basin(), count, 10 * years, 2), 11),
            ("series", run(basin(10), count, years, 2), series_limit),
        ):
            ratio = time / base
            row(
                f"Ten times the {what}, {method.title()}",
                f"{ratio:.1f} times",
                str(limit),
                ratio <= limit,
            )
        call = f"{method}(n_realizations={count}, n_years={years}, freq='weekly')"
        script = f"import xsynth; from common import basin; basin(10).synth.{call}.compute()"
        peak = in_new_process("-c", script)[2]
        row(f"Memory for 110 weekly series, {method.title()}", f"{peak:.2f} GB", "2 GB", peak <= 2)


def graph() -> None:
    for method in (xsynth.Kirsch, xsynth.Ilich):
        model = method.fit(basin())
        time = seconds(lambda m=model: m.generate(n_realizations=1_000_000, n_years=100))
        row(
            f"Graph for a million realizations, {method.__name__}", f"{time:.2f} s", "1 s", time < 1
        )


def memory() -> None:
    record = str(path_of("susquehanna.nc"))
    with tempfile.TemporaryDirectory() as folder:

        def command(*arguments):
            output = str(Path(folder) / "out.nc")
            return in_new_process("-m", "xsynth", *arguments, "-o", output, "--overwrite")[1:]

        small, (time, peak) = (
            command("kirsch", record, "--years", "100", "--realizations", count)
            for count in ("2000", "20000")
        )
        row(
            "Writing 20,000 x 100 years x 24 series (4.6 GB)",
            f"{time:.0f} s; {peak:.2f} GB, {peak / small[1]:.2f} times the peak for 2,000",
            "1.5 GB, 1.5 times",
            peak < 1.5 and peak < 1.5 * small[1],
        )
        small, (time, peak) = (
            command("kirsch", record, "--years", "100", "--daily", "--realizations", count)
            for count in ("40", "400")
        )
        row(
            "Writing 400 x 100 years x 24 series, daily (2.8 GB)",
            f"{time:.0f} s; {peak:.2f} GB, {peak / small[1]:.2f} times the peak for 40",
        )
        for method in ("kirsch", "ilich"):
            divisions = str(path_of("wild/climate_divisions.nc"))
            time, peak = command(method, divisions, "--years", "1000")
            row(f"344 series, 1,000 years, {method.title()}", f"{time:.0f} s; {peak:.2f} GB")
    script = (
        "import xsynth; from common import record; obs = record('susquehanna.nc'); "
        "obs.synth.kirsch(n_realizations=10_000, n_years=100).synth.validate(obs).summary()"
    )
    _, time, peak = in_new_process("-c", script)
    figure = f"{time:.0f} s; {peak:.2f} GB"
    row("Validating 10,000 x 100 years x 24 series", figure, "1.5 GB", peak < 1.5)


def long_axis() -> None:
    obs = xsynth.example()
    days = obs.synth.kirsch(n_years=2000, seed=1).synth.disaggregate(obs, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        time = seconds(lambda: days.synth.write(Path(folder) / "out.nc", overwrite=True))
    row("Writing 2,000 daily years, past 2262", f"{time:.1f} s", "5 s", time < 5)


def tables() -> None:
    days, found = pd.date_range("1920", "2019-12-31").strftime("%Y-%m-%d"), []
    with tempfile.TemporaryDirectory() as folder:
        for count in (10, 100):
            path = str(Path(folder) / f"{count}.csv")
            flows = np.random.default_rng(0).gamma(1, 900, count * len(days)).round(2)
            sites = np.repeat([f"{site:08d}" for site in range(count)], len(days))
            table = {"site": sites, "date": np.tile(days, count), "flow": flows, "flag": "A"}
            pd.DataFrame(table).to_csv(path, index=False)
            script = "import xsynth; from common import seconds\n"
            script += f"print(seconds(lambda: xsynth.open_record({path!r}), 2))"
            time, _, peak = in_new_process("-c", script)
            found.append((float(time), peak))
    (time, peak), ratios = found[1], np.divide(found[1], found[0])
    row(
        "Reading a long table of 100 gauges x 100 years, daily",
        f"{time:.0f} s, {peak:.2f} GB; {ratios[0]:.1f} and {ratios[1]:.1f} times those for 10",
        "11 times",
        ratios.max() <= 11,
    )


def tables_beside_pandas() -> None:
    days = pd.date_range("1920", "2019-12-31", name="date")
    flows = np.random.default_rng(0).gamma(1, 900, (len(days), 50)).round(2)
    wide = pd.DataFrame(flows, days, pd.Index([f"{n:08d}" for n in range(50)], name="site"))
    long = wide.unstack().rename("flow").to_frame().assign(flag="A")
    for layout, table, limit in (("long", long, 4), ("wide", wide, 8)):
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "gauges.csv")
            ours = seconds(partial(xsynth.open_record, path), 3)
            ratio = ours / seconds(partial(pd.read_csv, path), 3)
        row(
            f"Reading a {layout} table of 50 gauges x 100 years, daily",
            f"{ours:.2f} s, or {ratio:.1f} times `read_csv` of pandas {pd.__version__}",
            f"{limit} times",
            ratio < limit,
        )
        from_frame = seconds(partial(xsynth.open_record, table), 3)
        row("The same from a DataFrame", f"{from_frame:.2f} s", "the file's", from_frame < ours)


def one_long_realization() -> None:
    obs = xsynth.example().isel(site=[3])
    short, long = (
        obs.synth.kirsch(n_realizations=count, n_years=2000 // count, seed=1)
        .synth.disaggregate(obs, seed=1)
        .compute()
        for count in (20, 1)
    )
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            "storage": lambda days: days.synth.storage(demand=100).compute(),
            "reservoir": lambda days: days.synth.reservoir(demand=100, capacity=1e9).compute(),
            "return_levels": lambda days: days.synth.return_levels(),
            "rescale": lambda days: days.synth.rescale(mean=0.9).compute(),
            "write": lambda days: days.synth.write(Path(folder, "days.nc"), overwrite=True),
        }
        for name, call in calls.items():
            times = side_by_side(partial(call, short), partial(call, long), repeats=5)
            what = f"{name}, 2,000 daily years in one realization, over twenty of 100"
            at_most(what, f"{times[1]:.2f} s", times[1] / times[0], 4)
