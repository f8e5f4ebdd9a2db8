"""Dates in any spelling put rows in order, and a warning says where they could not."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from linbench.data import read_prices
from linbench.errors import LinbenchError
from linbench.files import dates
from linbench.files.arrays import read_labelled
from linbench.files.columns import from_frame
from linbench.files.labelled import Layout
from linbench.files.ordering import in_time_order

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*set aside")

DAYS = pd.bdate_range("2020-11-02", periods=90)
HOURS = pd.date_range("2020-12-30", periods=90, freq="h")
MONTHS = pd.date_range("2018-01-01", periods=40, freq="MS")
QUARTERS = pd.period_range("2001Q1", periods=30, freq="Q")
WEEKS = pd.date_range("2020-11-02", periods=30, freq="7D")
SIXTIES = pd.date_range("1960-01-01", periods=200, freq="MS")

DAY_FORMS = (
    "%m/%d/%y|%d/%m/%y|%d.%m.%y|%d-%b-%y|%y-%m-%d|%Y/%m/%d|%d.%m.%Y|%Y年%m月%d日|%d%b%Y|%b %d, %Y"
    "|%A, %d %B %Y|%a %b %d %Y|%Y. %m. %d.|%Y%m%d|%G-W%V-%u"
)
HOUR_FORMS = (
    "%m/%d/%y %H:%M|%m/%d/%Y %I:%M:%S %p|%Y-%m-%d %H:%M:%S UTC|%Y-%m-%dT%H:%M:%SZ|%d%b%Y:%H:%M:%S"
    "|%d.%m.%Y %H:%M:%S,000|%Y%m%d %H:%M|%Y%m%dT%H%M%S|%Y%m%d%H|%d %b %Y, %I %p|%Y-%m-%d_%H:%M:%S"
    "|%a, %d %b %Y %H:%M:%S GMT|%Y年%m月%d日 %H:%M|%Y-%m-%d  %H:%M:%S +0000 UTC"
)
MONTH_FORMS = "%b-%y|%b %Y|%YM%m|%Y-%m|%m/%Y|%B %Y|%Y %b|%y-%b|%d/%m/%Y|%m/%d/%y|%d/%m/%y|%Y年%m月"
LATER = HOURS + pd.Timedelta(hours=1)
SPELLINGS = [
    *((DAYS, DAYS.strftime(form)) for form in DAY_FORMS.split("|")),
    *((HOURS, HOURS.strftime(form)) for form in HOUR_FORMS.split("|")),
    *((MONTHS, MONTHS.strftime(form)) for form in MONTH_FORMS.split("|")),
    *((QUARTERS.start_time, QUARTERS.strftime(f)) for f in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%qQ%Y")),
    (DAYS, [f"{day.month}/{day.day}/{day:%y}" for day in DAYS]),
    (HOURS, (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
    (WEEKS, WEEKS.strftime("%G-W%V")),
    (WEEKS, WEEKS.to_period("W").astype(str)),
    (SIXTIES, SIXTIES.strftime("%b-%y")),
    (HOURS, HOURS.strftime("%d.%m.%Y %H:%M - ") + LATER.strftime("%d.%m.%Y %H:%M (CET)")),
    (HOURS, HOURS.strftime("%Y-%m-%d %H:%M-") + LATER.strftime("%H:%M")),
    (LATER, [f"{hour:%Y-%m-%d} {hour.hour + 1:02}:00" for hour in HOURS]),
    (HOURS, HOURS.tz_localize("UTC").tz_convert("Asia/Kolkata").strftime("%d/%m/%Y %H:%M %z")),
]


def ordered(frame, **options):
    """The frame as a file, read as a series; and the text of the warnings."""
    frame.to_csv("series.csv", **{"index": False} | options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        series = in_time_order(read_labelled("series.csv"), "")
    return series, " ".join(str(each.message) for each in caught)


def squares(count):
    return np.arange(count) ** 2 % 97 + 0.5


@pytest.mark.parametrize(("moments", "written"), SPELLINGS, ids=[str(s[1][0]) for s in SPELLINGS])
def test_a_newest_first_table_is_turned_round(moments, written):
    values = squares(len(moments))
    series, said = ordered(pd.DataFrame({"Date": written, "y": values})[::-1])
    np.testing.assert_array_equal(series.times, moments)
    np.testing.assert_array_equal(series.values[:, 0], values)
    assert "was sorted" in said
    assert "not certain" not in said


@pytest.mark.parametrize("form", DAY_FORMS.replace("%y-%m-%d|", "").split("|"))
def test_prices_read_the_same_spellings(form):
    pd.DataFrame({"Date": DAYS.strftime(form), "KO": squares(90)}).to_csv("p.csv", index=False)
    np.testing.assert_array_equal(read_prices("p.csv").index, DAYS)


@pytest.mark.parametrize(
    "index", [QUARTERS, QUARTERS.start_time.tz_localize("UTC"), QUARTERS.start_time.date]
)
def test_the_dates_of_pandas_and_python_are_read(index):
    frame = pd.DataFrame({"y": squares(30)}, index)
    for each in (frame, frame.reset_index()):
        np.testing.assert_array_equal(from_frame("it", each, Layout()).times, QUARTERS.start_time)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%I:%M:%S %p")},
        {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H.%M.%S")},
        {"Date": HOURS.strftime("%Y-%m-%d"), "hr": HOURS.hour},
        {"year": HOURS.year, "month": HOURS.strftime("%b"), "day": HOURS.day, "hour": HOURS.hour},
    ],
)
def test_a_time_may_be_spread_over_columns(columns):
    series, _ = ordered(pd.DataFrame(columns | {"y": squares(90)}).sample(frac=1, random_state=0))
    np.testing.assert_array_equal(series.times, HOURS)


@pytest.mark.parametrize("row", [0, 40, 89])
@pytest.mark.parametrize(
    ("form", "bad"),
    [("%Y-%m-%d", ""), ("%Y-%m-%d", "2021-02-30"), ("%d/%m/%y", "NA"), ("%Y%m%d", "20210230")],
)
def test_a_row_without_a_date_stays_beside_its_neighbours(form, bad, row):
    written = DAYS.strftime(form).where(np.arange(90) != row, bad)
    series, said = ordered(pd.DataFrame({"Date": written, "y": squares(90)})[::-1])
    np.testing.assert_array_equal(series.values[:, 0], squares(90))
    assert f"no time can be read in line {91 - row}, so the order could not be checked" in said


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    "written",
    [
        DAYS.strftime("%d de enero de %Y"),
        DAYS.strftime("%b-%d"),
        DAYS.strftime("%d-%b"),
        DAYS.strftime("%B"),
        HOURS.strftime("%H:%M"),
        [f"day_{90 - i}" for i in range(90)],
        [*DAYS[:45].strftime("%d/%m/%Y"), *DAYS[45:].strftime("%m/%d/%Y")],
        np.random.default_rng(0).permutation(90) * 2,
    ],
)
def test_times_that_are_not_understood_get_a_warning(written, index):
    series, said = ordered(pd.DataFrame({"y": squares(90), "time": written}), index=index)
    np.testing.assert_array_equal(series.values[:, 0], squares(90))
    assert "order in time could not be checked" in said


def test_names_that_count_up_or_never_change_need_no_warning():
    frame = pd.DataFrame({"frame": [f"f{i}" for i in range(20)], "unit": "m", "y": squares(20)})
    assert "order" not in ordered(frame)[1]


def test_years_that_fall_are_turned_round_but_numbers_are_not_sorted():
    series, _ = ordered(pd.DataFrame({"Year": range(2000, 2020), "y": squares(20)})[::-1])
    np.testing.assert_array_equal(series.values[:, 0], squares(20))
    with pytest.raises(LinbenchError, match="runs backwards"):
        ordered(pd.DataFrame({"Day": [29, 30, 31, 1, 2, 3], "y": squares(6)}))


def test_shuffled_dates_that_sort_in_two_ways_get_a_warning():
    written = np.random.default_rng(0).permutation(DAYS.strftime("%d/%m/%y"))
    with pytest.warns(UserWarning, match="order of day, month and year is not certain"):
        np.testing.assert_array_equal(np.sort(dates.parse(written, "it")), DAYS)


def test_dates_may_head_the_columns():
    wide = pd.DataFrame([squares(30), -squares(30)], ["north", "south"], QUARTERS).iloc[:, ::-1]
    wide.rename_axis("Region").to_csv("wide.csv")
    with pytest.warns(UserWarning, match="sorted"):
        series = in_time_order(read_labelled("wide.csv", None, Layout(sample_dim=1)), "")
    np.testing.assert_array_equal(series.values[:, 0], squares(30))


def test_an_empty_line_in_a_series_without_times_is_named():
    Path("series.csv").write_text("y\n1.5\n2.5\n\n0.5\n3.5\n")
    with pytest.warns(UserWarning, match="line 4 holds no values.*write NaN"):
        in_time_order(read_labelled("series.csv"), "")
