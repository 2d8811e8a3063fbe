"""Run every benchmark, or those named, and print the figures as a Markdown table."""

import os
import platform
import sys
import warnings

import fidelity
import peers
import planning
import rivers
import scaling
import short_records

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        peers.kirsch,
        peers.ilich,
        peers.printed_algorithm,
        peers.daily,
        peers.validation,
        scaling.compilation,
        scaling.threads,
        scaling.growth,
        scaling.graph,
        scaling.memory,
        scaling.long_axis,
        scaling.tables,
        planning.reservoir,
        planning.flat_memory,
        planning.gains,
        rivers.droughts,
        short_records.gaps,
        short_records.coverage,
        short_records.forecasts,
        short_records.traces,
        fidelity.correlations,
        fidelity.daily_statistics,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    warnings.simplefilter("ignore")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Case | Measured | Target |\n|---|---|---|")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
