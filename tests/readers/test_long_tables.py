"""pandas' parser reads the bulk of a long table, and must find what reading line by line finds."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsynth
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
    monkeypatch.setattr(rows, "split", lambda line, mark: lines.append(line) or split(line, mark))
    assert read(TABLES[name]).site.values.tolist() == list(SITES)
    assert 900 < len(lines) < 1100


WORDS = st.sampled_from(["-", "--", "M", "NA", "nan", "", "T", "dry", "x", "#N/A", "-9", "Ice"])


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(WORDS, st.sampled_from([3, 500, 1200])), min_size=1, max_size=3),
    st.lists(WORDS, max_size=2),
    st.lists(WORDS, max_size=2),
)
def test_words_mean_the_same_in_bulk_and_line_by_line(tmp_path_factory, placed, zero, missing):
    cells = ROUND.iloc[:, :1].astype(str)
    for n, (word, first) in enumerate(placed):
        cells.iloc[first + n :: 7] = word
    cells.to_csv(path := tmp_path_factory.mktemp("words") / "rain.csv")

    def outcome():
        try:
            return xsynth.open_record(path, zero_values=zero, missing_values=missing)
        except ValueError as error:
            return xr.Dataset(attrs={"error": str(error)})

    in_bulk = outcome()
    with patch.object(rows, "read_bulk", lambda *args: None):
        xr.testing.assert_identical(in_bulk, outcome())


def test_a_dash_that_is_declared_zero_is_no_gap(read):
    cells = ROUND.astype(str).mask(ROUND < 500, "-")
    (flow,) = read(cells.to_csv(), zero_values=["-"]).values()
    np.testing.assert_array_equal(flow, ROUND.mask(ROUND < 500, 0))


LONGER = pd.concat([GAPPY, GAPPY.shift(len(DAYS), freq="D")])
FRAMES = {
    "wide": LONGER,
    "single precision": LONGER.astype("float32"),
    "few values": LONGER // 1000,
    "long": LONG,
    "text dates": LONG.reset_index().astype({"date": str}),
    "zoned": LONGER.tz_localize("UTC"),
    "a late word": LONGER.astype(object).mask(LONGER.iloc[-1].max() == LONGER, "T"),
    "a late remark": LONGER.set_axis([*LONGER.index[:-1].astype(str), "mean"]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_long_frame_is_read_as_its_text_would_be(frame, monkeypatch):
    direct = xsynth.open_record(frame)
    monkeypatch.setattr(rows, "read_bulk", lambda *args: None)
    xr.testing.assert_identical(direct, xsynth.open_record(frame))
