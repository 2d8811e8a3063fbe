"""pandas' parser reads the bulk of a long table, and must find what reading line by line finds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xsynth.readers.tables import bulk, rows

DAYS = pd.date_range("1990", periods=1500, name="date")
SITES = pd.Index(["0012", "0345", "6789"], name="site")
WIDE = pd.DataFrame(np.random.default_rng(0).gamma(1, 900, (1500, 3)), DAYS, SITES)
ROUND = WIDE.round(2)
GAPPY = ROUND.mask((WIDE < 50) & (DAYS.year > 1992)[:, None])
LONG = GAPPY.unstack().rename("flow").to_frame().assign(flag="A")
PARTS = ROUND.set_axis(pd.MultiIndex.from_arrays([DAYS.year, DAYS.month, DAYS.day]))
ODD_CELLS = "T", "12.5E", "#DIV/0!", "inf", "1e3", "1_0", "True", "Ice", "nan", '"1\n2"'


def late(text, change):
    lines = text.splitlines()
    lines[1400] = change(lines[1400])
    return "\n".join(lines)


def last_cell(cell):
    return late(ROUND.to_csv(), lambda line: f"{line.rpartition(',')[0]},{cell}")


TABLES = {
    "all digits": WIDE.to_csv(),
    "long": LONG.to_csv(),
    "long, by date": LONG.swaplevel().sort_index().to_csv(),
    "decimal commas": GAPPY.to_csv(sep=";", decimal=",", na_rep="NA"),
    "blanks": GAPPY.to_csv(sep=" ", na_rep="NaN"),
    "quoted": GAPPY.to_csv(quoting=1),
    "parts of the date": PARTS.to_csv(index_label=["year", "month", "day"]),
    "packed dates": ROUND.to_csv(date_format="%Y%m%d", sep="\t"),
    "whole numbers": WIDE.astype(int).to_csv(),
    "a footer": ROUND.to_csv() + "\nData are provisional\n",
    "an empty line": late(ROUND.to_csv(), lambda line: f"\n{line}"),
    "a comment": late(ROUND.to_csv(), lambda line: f"# new rating\n{line}"),
    "a short line": late(ROUND.to_csv(), lambda line: line.rpartition(",")[0]),
    "a short line of blanks": late(ROUND.to_csv(sep=" "), lambda line: line.rpartition(" ")[0]),
    "a long line": late(ROUND.to_csv(), lambda line: f"{line},7.5"),
    "a mistyped date": late(ROUND.to_csv(), lambda line: f"199O{line[4:]}"),
    "an impossible date": late(ROUND.to_csv(), lambda line: f"1993-02-30{line[10:]}"),
    **{cell: last_cell(cell) for cell in ODD_CELLS},
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_both_ways_give_the_same_record_or_the_same_error(read, monkeypatch, text):
    def outcome():
        try:
            return read(text)
        except ValueError as error:
            return xr.Dataset(attrs={"error": str(error)})

    in_bulk = outcome()
    monkeypatch.setattr(bulk, "_PART", 9_001)
    xr.testing.assert_identical(in_bulk, outcome())
    monkeypatch.setattr(rows, "read_bulk", lambda *args: None)
    xr.testing.assert_identical(in_bulk, outcome())


@pytest.mark.parametrize("name", list(TABLES)[:11])
def test_a_regular_table_is_not_read_line_by_line(read, monkeypatch, name):
    split, lines = rows.split, []
    monkeypatch.setattr(bulk, "_PART", 9_001)
    monkeypatch.setattr(rows, "split", lambda line, mark: lines.append(line) or split(line, mark))
    assert read(TABLES[name]).site.values.tolist() == list(SITES)
    assert 900 < len(lines) < 1100
