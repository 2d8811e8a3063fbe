"""Speed beside the last release, which is taken from the git history."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from common import NoRecord, basin, in_new_process, row, seconds

import xsynth

_LAST_RELEASE = "65d0008"
_ROUNDS = 3  # The two trees take turns, since a machine's speed drifts.


def time_cases() -> None:
    """For a process of its own, with any release."""
    obs, weather = xsynth.example(), xsynth.example("weather")
    months = obs.synth.kirsch(n_realizations=5000, n_years=50, seed=1).persist()
    few = months.isel(realization=slice(300))
    climate = weather.synth.kirsch(n_realizations=60, n_years=50, seed=1).persist()
    cases = {
        "Kirsch": lambda: obs.synth.kirsch(n_realizations=5000, n_years=100, seed=1).compute(),
        "Ilich": lambda: obs.synth.ilich(n_realizations=300, n_years=100, seed=1).compute(),
        "Ilich, weekly": lambda: basin().synth.ilich(n_years=1000, freq="weekly", seed=1).compute(),
        "one short realization": lambda: obs.synth.kirsch(seed=1).compute(),
        "days of flow": lambda: few.synth.disaggregate(obs, seed=1).compute(),
        "days of weather": lambda: climate.synth.disaggregate(weather, seed=1).compute(),
        "rescale": lambda: months.synth.rescale(mean=0.9).compute(),
        "rescale with std": lambda: months.synth.rescale(mean=0.9, std=1.1).compute(),
        "storage": lambda: months.synth.storage(demand=50).compute(),
        "reliability": lambda: months.synth.reliability(capacity=1e8, demand=50).compute(),
        "firm_yield": lambda: few.synth.firm_yield(capacity=1e8, return_period=50),
        "droughts": lambda: months.synth.droughts(obs),
        "design_droughts": lambda: months.synth.design_droughts(return_period=50).compute(),
        "validate": lambda: few.synth.validate(obs),
    }
    print(json.dumps({name: seconds(work, 4) for name, work in cases.items()}))


def last_release() -> None:
    checkout = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "-o", f"{folder}/old.zip", _LAST_RELEASE, "xsynth"]
        if subprocess.run(command, cwd=checkout, check=False).returncode:
            raise NoRecord(f"the git history, with {_LAST_RELEASE}")
        shutil.unpack_archive(f"{folder}/old.zip", folder)
        work = "import sys; sys.path.insert(0, sys.argv[1]); import releases; releases.time_cases()"
        rounds = [
            [json.loads(in_new_process("-c", work, str(tree))[0]) for tree in (checkout, folder)]
            for _ in range(_ROUNDS)
        ]
    ours, theirs = (pd.DataFrame(times).min() for times in zip(*rounds, strict=True))
    for case, ratio in (ours / theirs).items():
        measured = f"{ours[case]:.2f} s; {ratio:.2f} times {_LAST_RELEASE}"
        row(case, measured, "1.1 times", ratio <= 1.1)
