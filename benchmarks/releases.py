"""Speed beside earlier releases, which are taken from the git history."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import NoRecord, basin, in_new_process, row, seconds

import xsynth

_RELEASES = "f35fb46", "b0a0683"
_CASES = "Ilich, monthly", "Ilich, weekly", "disaggregate", "rescale", "rescale with std"


def time_cases() -> None:
    """For a process of its own, with any release."""
    obs = xsynth.example()
    months = obs.synth.kirsch(n_realizations=5000, n_years=50, seed=1).persist()
    for work in (
        lambda: obs.synth.ilich(n_realizations=300, n_years=100, seed=1),
        lambda: basin().synth.ilich(n_years=1000, freq="weekly", seed=1),
        lambda: months.isel(realization=slice(300)).synth.disaggregate(obs, seed=1),
        lambda: months.synth.rescale(mean=0.9),
        lambda: months.synth.rescale(mean=0.9, std=1.1),
    ):
        print(seconds(lambda work=work: work().compute(), 4))


def earlier() -> None:
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        for release in _RELEASES:
            command = ["git", "archive", "-o", f"{folder}/{release}.zip", release, "xsynth"]
            if subprocess.run(command, cwd=here.parent, check=False).returncode:
                raise NoRecord(f"the git history, with {release}")
            shutil.unpack_archive(f"{folder}/{release}.zip", f"{folder}/{release}")
        trees = [here.parent, *(Path(folder, release) for release in _RELEASES)]
        work = "import sys; sys.path.insert(0, sys.argv[1]); import releases; releases.time_cases()"
        rounds = [[in_new_process("-c", work, str(t))[0].split() for t in trees] for _ in range(2)]
    for case, (ours, *theirs) in zip(_CASES, np.array(rounds, float).min(axis=0).T, strict=True):
        ratios = (f"{ours / t:.2f} times {r}" for r, t in zip(_RELEASES, theirs, strict=True))
        row(case, f"{ours:.2f} s; {', '.join(ratios)}")
