"""What a user waits for: the import, the demo, the writers, many sites and a forecast."""

import tempfile
from functools import partial
from pathlib import Path

from common import at_most, basin, in_new_process, many_rivers, row, seconds, side_by_side

import xsynth


def start() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # Byte code is cached, as it is in any installed package.
        cached = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/python"}
        command = "-m", "xsynth", "demo", "-o", f"{folder}/demo", "--overwrite"

        def first_demo():
            in_new_process(*command, **cached, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))

        demo = partial(in_new_process, *command, **cached)
        demo()
        base, imported, first, later = side_by_side(
            partial(in_new_process, "-c", "import xarray, dask.array", **cached),
            partial(in_new_process, "-c", "import xsynth", **cached),
            first_demo,
            demo,
        )
    for what, time, limit in (
        ("import xsynth", imported, 1.25),
        ("The demo on first use", first, 8),
        ("The demo afterwards", later, 4.5),
    ):
        at_most(f"{what}, over importing xarray and dask", f"{time:.1f} s", time / base, limit)


def writers() -> None:
    ensemble = xsynth.example().synth.kirsch(n_realizations=26_000, n_years=100, seed=1).synth
    with tempfile.TemporaryDirectory() as folder:
        netcdf, *others = side_by_side(
            partial(ensemble.write, Path(folder, "out.nc"), overwrite=True),
            partial(ensemble.write, Path(folder, "out.zarr"), overwrite=True),
            partial(ensemble.to_pywr, Path(folder, "out.h5"), overwrite=True),
        )
    for name, time in zip(("Zarr", "pywr"), others, strict=True):
        at_most(f"1 GB written to {name}, over NetCDF", f"{time:.1f} s", time / netcdf, 2)


def sites() -> None:
    def run(obs):
        return lambda: obs.synth.ilich(n_years=1000, seed=1).compute()

    monthly = (basin(copies).resample(time="MS").mean() for copies in (1, 10))
    for name, records in (("basin case", monthly), ("rivers", map(many_rivers, (11, 110)))):
        few, many = side_by_side(*map(run, records), repeats=5)
        at_most(f"Ilich on 110 monthly series over 11, {name}", f"{many:.1f} s", many / few, 15)


def traces() -> None:
    obs = basin()
    for method in (xsynth.Ilich, xsynth.Kirsch):
        for freq in ("monthly", "weekly"):
            model = method.fit(obs, freq=freq)
            time = seconds(
                lambda m=model: m.generate(n_realizations=1000, n_years=2, given=obs).compute()
            )
            what = f"1,000 traces x 2 years x 11 series, {method.__name__}, {freq}"
            row(what, f"{time:.2f} s", "2.25 s", time <= 2.25)
