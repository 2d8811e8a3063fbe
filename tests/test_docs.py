"""Run every `python` block and `xsynth` command of the manual. Its build runs the code cells."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import xsynth
from xsynth.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"(?ms)^```(python|sh)\n(.*?)^```")


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if EXAMPLE.search(p.read_text(encoding="utf-8"))],
    ids=lambda p: p.name,
)
@pytest.mark.filterwarnings("ignore:filled gaps")
def test_examples_run(page, delaware, station, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    delaware.to_netcdf("basin.nc")
    station.to_netcdf("weather.nc")
    if "hourly.nc" in page.read_text(encoding="utf-8"):
        xsynth.example("hourly").to_netcdf("hourly.nc")
    delaware.streamflow.to_pandas().to_csv("flows.csv")
    for table in (ROOT / "docs").glob("*.csv"):
        shutil.copy(table, tmp_path)
    names = {"__name__": "__main__"}
    for language, code in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"(?m)^xsynth (.*)", code.replace("\\\n", " ")):
            assert main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_tuned_constant_says_what_it_is_and_where_it_was_chosen():
    constants = list(runpy.run_path(str(ROOT / "docs" / "constants.py"))["constants"]())
    assert len(constants) > 100
    assert not [row[:2] for row in constants if not row.comment]
    assert not [row[:2] for row in constants if "kernels" in row.file and not row.records]
