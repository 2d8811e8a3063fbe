"""Run every benchmark, or those named, and print the figures as a Markdown table."""

import os
import platform
import sys
import warnings

import adjustments
import changes
import days
import fidelity
import flaws
import floods
import grids
import hourly
import networks
import outlooks
import peers
import planning
import releases
import responsiveness
import rivers
import scaling
import short_records
import stress
from common import NoRecord, has, row

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        peers.kirsch,
        peers.ilich,
        peers.printed_algorithm,
        peers.daily,
        peers.validation,
        releases.last_release,
        responsiveness.start,
        responsiveness.writers,
        responsiveness.sites,
        responsiveness.traces,
        scaling.compilation,
        scaling.threads,
        scaling.growth,
        scaling.graph,
        scaling.memory,
        scaling.long_axis,
        scaling.one_long_realization,
        scaling.tables,
        scaling.tables_beside_pandas,
        planning.reservoir,
        planning.flat_memory,
        networks.gains,
        networks.network_cost,
        networks.reconciling,
        stress.given_years,
        stress.given_years_cost,
        stress.sampled_futures,
        flaws.flawed_records,
        flaws.check_cost,
        changes.steady_rivers,
        changes.made_up_changes,
        grids.leaders,
        grids.cost,
        rivers.droughts,
        rivers.single_basins,
        short_records.gaps,
        short_records.coverage,
        short_records.forecasts,
        outlooks.first_days,
        outlooks.recessions,
        floods.rare_floods,
        floods.desert_floods,
        floods.flood_dates,
        adjustments.flood_and_drought_ablations,
        adjustments.monthly_tails,
        adjustments.floods_and_their_rain,
        fidelity.correlations,
        fidelity.daily_statistics,
        days.seams,
        days.ablations,
        hourly.hourly_fidelity,
        hourly.hourly_speed,
        hourly.hourly_memory,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    warnings.simplefilter("ignore")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    for name in ("rivers_monthly.nc", "susquehanna.nc"):
        if not has(name):
            print(f"XSYNTH_TEST_DATA holds no {name}, so the Delaware stands in for it.\n")
    print("| Case | Measured | Target |\n|---|---|---|")
    for name in sys.argv[1:] or BENCHMARKS:
        try:
            BENCHMARKS[name]()
        except NoRecord as missing:
            row(name, f"not measured: set XSYNTH_TEST_DATA to a folder that holds {missing}")
