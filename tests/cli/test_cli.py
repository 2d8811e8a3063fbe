import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import xarray as xr

from tests.helpers import load_written
from xsynth.cli import first_run, main
from xsynth.kernels import runtime

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, limits and terminals")
COMMAND = [sys.executable, "-m", "xsynth", "kirsch", "in.nc", "-o", "out.nc"]


@pytest.fixture
def run(basin, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    basin.to_netcdf("in.nc")

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.filterwarnings("ignore:left out")
def test_flags_reach_the_library(run, basin):
    status, out, _ = run(
        "kirsch in.nc -o out.nc --realizations 3 --years 4 --seed 5 --freq weekly --dtype float32 "
        "--variables flow rain --aggregate rain=mean --year-start-month 10 --zero-threshold 0.01 "
        "--log-transform false --drought-weight 2 --start-year 2030 --missing-values -1e30 -99"
    )
    assert status == 0
    assert "6 series" in out
    expected = basin.synth.kirsch(
        n_realizations=3, n_years=4, seed=5, freq="weekly", dtype="float32", start_year=2030,
        aggregate={"rain": "mean"}, year_start_month=10, zero_threshold=0.01, log_transform=False,
        drought_weight=2,
    )  # fmt: skip
    xr.testing.assert_equal(xr.load_dataset("out.nc"), expected.compute())


def test_jobs_split_one_daily_ensemble(run, basin):
    for first in (0, 2):
        line = f"ilich in.nc -o {first}.nc --seed 1 --years 3 --realizations 2 --refine 2 --daily"
        assert run(f"{line} --first-realization {first}")[0] == 0
    whole = basin.synth.ilich(n_realizations=4, n_years=3, refine=2, seed=1)
    with xr.open_mfdataset(["0.nc", "2.nc"]) as parts:
        xr.testing.assert_equal(parts, whole.synth.disaggregate(basin, seed=1))


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints them
def test_from_a_table_to_a_report_and_tables(run, months, tmp_path):
    table = months.flow.to_pandas().copy()
    table.iloc[3, 0] = -999
    table.to_csv("flows.csv", date_format="%d/%m/%Y")
    line = "kirsch flows.csv -o out.zarr --realizations 20 --name flow"
    assert "--missing-values -999; if a trace, pass --zero-values -999;" in run(line)[2]
    status, out, err = run(f"{line} --dayfirst --missing-values -999")
    assert "0.1% missing" in out
    assert (status, err.count("\n")) == (0, 1)
    assert "warning: left out 1 of 40 years" in err
    assert "checks pass" in run("validate out.zarr flows.csv --name flow --dayfirst -o r.html")[1]
    assert "flow at 003" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert run("export out.zarr -o tables")[0] == 0
    assert len(list((tmp_path / "tables").iterdir())) == 3


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints them
def test_inspect(run, basin):
    obs = basin.assign(flow_qc=basin.flow * 0).copy(deep=True)
    obs.flow[:730, 0], obs.rain[:, 1] = -999, float("nan")
    obs.to_netcdf("in.nc")
    assert "looks like a code" in run("inspect in.nc")[2]
    status, out, _ = run("inspect in.nc --missing-values flow=-999")
    rows = {" ".join(line.split()[:3]): line.split()[3:] for line in out.splitlines() if line}
    flow, rain = basin.flow[730:, 0], basin.rain[:, 2]
    assert status == 0
    assert rows["flow at 001"] == [
        *("m3", "s-1", "averaged", "1963-01-01", "2000-12-31", "5.0%", "0.0%"),
        *(f"{flow.mean():.4g}", "38"),
    ]
    assert rows["rain at 003"][1] == "summed"
    assert rows["rain at 003"][-3:] == [f"{(rain == 0).mean():.1%}", f"{rain.mean():.4g}", "40"]
    for note in ("38 years complete in every", "not series: flow_qc", "throughout: rain at 002"):
        assert note in out


def test_demo(run, tmp_path):
    status, out, _ = run("demo")
    assert status == 0
    assert "mean of each period" in out
    assert xr.load_dataset("xsynth-demo/ensemble.nc").sizes["site"] == 4
    assert (tmp_path / "xsynth-demo" / "report.html").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kirsch absent.nc -o out.nc", "no file at absent.nc"),
        ("kirsch in.nc", "required"),
        ("kirsch in.nc -o in.nc --overwrite", "is an input"),
        ("kirsch i*.nc -o in.nc --overwrite", "is an input"),
        ("kirsch in.nc -o out.csv", "would hold NetCDF"),
        ("kirsch in.nc -o s3://bucket/out.zarr", "to_zarr"),
        ("kirsch in.nc -o old.nc", "pass --overwrite to"),
        ("kirsch in.nc -o no/out.nc", "does not exist"),
        ("kirsch in.nc -o out.nc --years 0", "--years must be at least 1"),
        ("kirsch in.nc -o out.nc --years many", "invalid int"),
        ("kirsch in.nc -o out.nc --variables snow", "'snow'"),
        ("kirsch in.nc -o out.nc --zero-threshold a b", "NAME=VALUE"),
        ("kirsch in.nc -o out.nc --first-realization 5", "needs --seed"),
        ("kirsch in.nc -o out.nc --neighbors 5", "add --daily"),
        ("ilich in.nc -o out.nc --workers 0", "--workers must be"),
        ("validate in.nc in.nc", "no 'realization' dimension"),
        ("export old.nc -o out", "cannot be read"),
    ],
)
def test_errors_take_one_line(run, tmp_path, line, message):
    (tmp_path / "old.nc").write_text("precious", encoding="utf-8")
    status, _, err = run(line)
    assert status != 0
    assert err.count("\n") == 1
    assert message in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", "old.nc"]
    assert (tmp_path / "old.nc").read_text(encoding="utf-8") == "precious"


@pytest.mark.parametrize(
    ("extra", "flags"), [("zarr", "-o a.zarr"), ("distributed", "-o a --workers 1")]
)
def test_a_missing_extra_is_named(run, monkeypatch, extra, flags):
    monkeypatch.setitem(sys.modules, extra, None)
    assert f"the '{extra}' extra" in run(f"kirsch in.nc {flags}")[2]


@posix
@pytest.mark.parametrize(
    ("stop", "flags"),
    [
        ("SIGINT", "-o out.nc"),
        ("SIGTERM", "-o out.zarr"),
        ("SIGHUP", "-o out.nc"),
        ("SIGINT", "-o out.nc --workers 2"),
    ],
)
def test_an_interrupt_leaves_the_old_output(run, tmp_path, stop, flags):
    output = tmp_path / flags.split()[1]
    assert run(f"kirsch in.nc -o {output.name}")[0] == 0

    def well_under_way():
        chunks, files = (tmp_path.glob(pattern) for pattern in (".x*/*/*/30.*", ".x*/*.nc"))
        return any(chunks) or any(path.stat().st_size > 1e6 for path in files)

    def in_a_terminal():
        os.setsid()
        # A shell starts background jobs with these ignored, and children inherit that.
        for name in (signal.SIGINT, signal.SIGHUP):
            signal.signal(name, signal.SIG_DFL)

    command = [*COMMAND, *flags.split(), "--overwrite", "--realizations", "40000", "--chunks", "9"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=in_a_terminal) as job:
        while job.poll() is None and not well_under_way():
            time.sleep(0.05)
        os.killpg(job.pid, getattr(signal, stop))
        assert job.stderr.read() == b"xsynth: interrupted; no partial output was left\n"
    assert job.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", output.name]
    assert load_written(output).sizes["realization"] == 1


def replaced_by_an_error():
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        raise KeyError("as when a library's clean-up finds its work half done")


def swallowed():
    with suppress(KeyError):
        replaced_by_an_error()


def in_a_finaliser():
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    Doomed()


@pytest.mark.parametrize("interrupt", [replaced_by_an_error, swallowed, in_a_finaliser])
def test_an_interrupt_stops_the_command_wherever_it_lands(run, monkeypatch, interrupt):
    def work(args):
        interrupt()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setattr("xsynth.cli.commands.run", work)
    status, _, err = run("kirsch in.nc -o out.nc")
    assert (status, err) == (130, "xsynth: interrupted; no partial output was left\n")


def test_an_interrupt_while_the_store_is_replaced_says_that_it_was(run, tmp_path, monkeypatch):
    assert run("kirsch in.nc -o out.zarr")[0] == 0
    rename = Path.rename

    def interrupted(self, target):
        signal.raise_signal(signal.SIGTERM)
        return rename(self, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    status, _, err = run("kirsch in.nc -o out.zarr --overwrite --realizations 2")
    assert (status, "already been written whole" in err) == (130, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", "out.zarr"]
    assert load_written("out.zarr").sizes["realization"] == 2


@posix
@pytest.mark.parametrize(
    ("output", "room", "message"),
    [("out.nc", 3_000_000, b"disk has room"), ("out.zarr", 15_000, b"too large")],
)
def test_a_disk_that_fills_up(run, tmp_path, output, room, message):
    import resource

    assert run("kirsch in.nc -o warm.nc")[0] == 0  # the limit would stop the kernels' cache too
    (tmp_path / "warm.nc").unlink()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    command = [*COMMAND, "-o", output, "--realizations", "900"]
    job = subprocess.run(command, capture_output=True, preexec_fn=limit)
    assert (job.returncode, job.stderr.count(b"\n")) == (1, 1)
    assert message in job.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


@posix
@pytest.mark.parametrize("output", ["out.h5", "out.dss"])
def test_a_disk_that_fills_up_during_an_export(run, tmp_path, output):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    assert run("kirsch in.nc -o ens.nc --realizations 200 --variables flow")[0] == 0
    command = [*COMMAND[:3], "export", "ens.nc", "-o", output]
    job = subprocess.run(command, capture_output=True, preexec_fn=limit)
    assert (job.returncode, job.stderr.count(b"\n")) == (1, 1)
    assert b"disk full" in job.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ens.nc", "in.nc"]


def test_a_name_that_the_console_cannot_show(run, months):
    months.assign_coords(site=["Wisła", "b", "c"]).to_netcdf("in.nc")
    job = subprocess.run(
        COMMAND, capture_output=True, env={**os.environ, "PYTHONIOENCODING": "cp1252"}, check=True
    )
    assert rb"Wis\u0142a" in job.stdout
    assert xr.load_dataset("out.nc").site[0] == "Wisła"


@posix
def test_a_terminal_shows_progress(run):
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([*COMMAND, "--realizations", "7"], stderr=theirs, check=True)
    assert b"100%" in os.read(ours, 10_000)
    os.close(ours)
    os.close(theirs)


def test_a_command_says_once_that_it_is_compiling(run, tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [*COMMAND[:3], "firm-yield", "in.nc", "--variables", "flow", "--capacity", "1e6"]
    first, second = (subprocess.check_output(command, env=environment, text=True) for _ in range(2))
    assert (first.count("Compiling"), second.count("Compiling")) == (1, 0)


def test_the_helper_compiles_only_its_half(monkeypatch):
    asked = {}

    def note(name):
        return asked.setdefault(name, name in first_run._LATER)

    monkeypatch.setattr(
        first_run.runtime, "compiling_if", lambda _, real=runtime.compiling_if: real(note)
    )
    first_run.compile_later_kernels()
    assert set(asked) > first_run._LATER
    assert not any(map(runtime.awaits_compiling, first_run._LATER))


def test_the_help_gives_the_ten_usual_flags_first(capsys):
    with suppress(SystemExit):
        main(["ilich", "--help"])
    usual = capsys.readouterr().out.partition("the usual options:")[2].partition("generating:")[0]
    flags = re.findall(r"(?m)^  (--[\w-]+)", usual)
    assert len(flags) == 10
    assert {"--realizations", "--years", "--seed", "--daily"} < set(flags)
