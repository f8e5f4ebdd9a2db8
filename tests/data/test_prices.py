import gzip
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from linbench.data import read_fama_french, read_prices
from linbench.errors import LinbenchError
from linbench.files import sheets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = pd.to_datetime(["2024-03-08", "2024-03-11", "2024-03-13"]).rename("Date")
CLEAN = pd.DataFrame({"LOW": [1234.5, 1240.25, 1199.0], "NA": [9.5, 9.75, 10.0]}, DAYS)
FIGURES = pd.concat({"Open": CLEAN + 1, "Close": CLEAN + 2, "Adj Close": CLEAN}, axis=1)
FIGURES.columns.names = ["Price", "Ticker"]
LONG = FIGURES.stack(future_stack=True).reset_index()


def write(text, name="prices.csv", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def same(found, expected=CLEAN):
    assert list(found.columns) == list(expected.columns)
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)


LAYOUTS = {
    "wide": CLEAN,
    "newest first": CLEAN[::-1],
    "no index name": CLEAN.rename_axis(None),
    "numbered rows": CLEAN.reset_index(),
    "figure over ticker": FIGURES,
    "ticker over figure": FIGURES.swaplevel(axis=1).sort_index(axis=1),
    "one figure": FIGURES[["Adj Close"]],
    "joined names": FIGURES.set_axis([f"{t}.{f}" for f, t in FIGURES], axis=1),
    "joined the other way": FIGURES.set_axis([f"{f}_{t}" for f, t in FIGURES], axis=1),
    "long": LONG,
    "long by index": LONG.set_index(["Ticker", "Date"]),
    "long with other names": LONG[["Date", "Ticker", "Adj Close"]].set_axis([*"abc"], axis=1),
}


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_as_the_clean_table(layout, form):
    frame = LAYOUTS[layout]
    if form != "frame":
        (frame.to_csv if form == "csv" else frame.to_excel)(f"prices.{form}")
    same(read_prices(frame if form == "frame" else f"prices.{form}"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        'Date,LOW,NA\r\n03/13/2024,"$1,199.00",$10\r\n03/11/2024,"$1,240.25",$9.75\r\n'
        '03/08/2024,"$1,234.50",$9.50\r\n',
        "Datum;LOW;NA\n08.03.2024;1.234,50 €;9,5\n\n11.03.2024;1.240,25 €;9,75\n;;\n"
        "13.03.2024;1.199,00 €;10\n",
        "Date\tLOW\tNA\n2024-03-08 00:00:00-05:00\t1234.5\t9.5\n"
        "2024-03-11 23:00:00-04:00\t1240.25\t9.75\n2024-03-13T00:00:00+09:00\t1199\t10\n",
        'Date,LOW,NA\n"Mar 8, 2024",1234.5,9.5\n11-Mar-24,1240.25,9.75\n13 March 2024,1199,10',
        "sep=|\n|LOW|NA\n20240308|1'234.5|9.5\n20240311|1'240.25|9.75\n20240313|1'199|10\n",
    ],
)
def test_spellings_read_as_the_clean_table(text, encoding):
    same(read_prices(write(text, encoding=encoding)))


def test_a_legacy_encoding_is_announced_or_given():
    named = CLEAN.rename(columns={"NA": "Nestlé"})
    with pytest.warns(UserWarning, match="Windows-1252"):
        same(read_prices(write(named.to_csv(), encoding="cp1252")), named)


@pytest.mark.parametrize(
    ("name", "encoding"), [("トヨタ自動車", "cp932"), ("Сбербанк", "cp1251"), ("贵州茅台", "gbk")]
)
def test_other_code_pages_are_asked_for(name, encoding):
    named = CLEAN.rename(columns={"NA": name})
    with pytest.raises(LinbenchError, match=r"line 1 is not UTF-8.*encoding="):
        read_prices(write(named.to_csv(), encoding=encoding))
    same(read_prices("prices.csv", encoding=encoding), named)


def test_a_stray_byte_in_utf8_is_located():
    Path("prices.csv").write_bytes("Date,Nestlé\n2024-03-08,1\n".encode() + b"caf\xe9\n")
    with pytest.raises(LinbenchError, match="line 3 is not UTF-8"):
        read_prices("prices.csv")


@pytest.mark.parametrize("ticker", ["DAY", "TIC", "low"])
def test_a_ticker_may_be_spelt_like_a_heading(ticker):
    named = CLEAN.set_axis(["KO", ticker], axis=1)
    with pytest.warns(UserWarning, match="repeated days"):
        same(read_prices(write(named.iloc[[0, 1, 2, 2]].to_csv())), named)


def test_tickers_spelt_almost_alike_are_named():
    with pytest.warns(UserWarning, match="different tickers: 'KO', 'ko'"):
        found = read_prices(write("Date,Ticker,Close\n2024-03-08,KO,1\n2024-03-11,ko,2\n"))
    assert list(found) == ["KO", "ko"]


def test_numbered_headings_and_database_decimals():
    text = "date,1. open,4. close,5. adjusted close\n2024-03-08,3,2,1\n"
    assert read_prices(write(text, "KO.csv"))["KO"].tolist() == [1]
    same(read_prices(CLEAN.map(Decimal)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("My prices\n\n" + CLEAN.to_csv(), "line 1 .'My prices"),
        ("Currency,USD\n" + CLEAN.to_csv(), "line 1 .'Currency USD"),
        (CLEAN.to_csv() + "Total,3673.75,29.25\n", "line 5 .'Total"),
        (CLEAN.to_csv() + CLEAN[2:].to_csv(header=False), "repeated days .* LOW .first 2024-03-13"),
        (CLEAN.to_csv().replace("NA", "NA\n,USD,EUR"), "line 2 .'USD EUR"),
        (CLEAN.to_csv().replace("NA", "NA\n,-,-"), "line 2 .'- -"),
        (CLEAN.assign(Note="fine").to_csv(), r"column 4 \(Note\)"),
    ],
)
def test_what_is_left_out_is_named(text, message):
    with pytest.warns(UserWarning, match=message):
        same(read_prices(write(text)))


def test_a_folder_takes_tickers_from_file_names():
    Path("folder").mkdir()
    FIGURES.xs("LOW", axis=1, level=1).to_csv("folder/BRK.B.csv.gz")
    FIGURES.xs("NA", axis=1, level=1)[1:].to_excel("folder/NA.xlsx")
    write("", "folder/notes.pdf")
    with pytest.warns(UserWarning, match=r"not read: notes\.pdf"):
        found = read_prices("folder")
    same(found, CLEAN.rename(columns={"LOW": "BRK.B"}).replace(9.5, np.nan))


def test_an_empty_adjusted_column_gives_way_with_a_warning():
    figures = FIGURES.copy()
    figures["Adj Close", "NA"] = np.nan
    with pytest.warns(UserWarning, match="read NA Close"):
        same(read_prices(figures), CLEAN + np.array([0, 2]))


def test_missing_prices_stay_missing():
    found = read_prices(write("Date,Close\n2024-03-08,null\n2024-03-11,2\n2024-03-13,\n", "KO.csv"))
    same(found, pd.DataFrame({"KO": [np.nan, 2, np.nan]}, DAYS))


@pytest.mark.parametrize(
    ("text", "message", "option", "day", "price"),
    [
        ("Date,KO\n01/02/2024,5", "day or the month", {"dayfirst": True}, "2024-02-01", 5),
        ("Date,KO\n01/02/2024,5", "day or the month", {"dayfirst": False}, "2024-01-02", 5),
        ("Date;KO\n2024-01-02;1,234", "thousands", {"decimal": ","}, "2024-01-02", 1.234),
        ("Date;KO\n2024-01-02;1.234", "thousands", {"decimal": ","}, "2024-01-02", 1234),
        ("Date,Bid,Ask\n2024-01-02,5,6", "which column", {"column": "ask"}, "2024-01-02", 6),
        ("Date,Ticker,a,b\n2024-01-02,KO,5,6", "which column", {"column": "a"}, "2024-01-02", 5),
    ],
)
def test_an_ambiguity_is_named_and_an_option_settles_it(text, message, option, day, price):
    with pytest.raises(LinbenchError, match=f"{message}.*{next(iter(option))}="):
        read_prices(write(text, "KO.csv"))
    same(read_prices("KO.csv", **option), pd.DataFrame({"KO": price}, pd.to_datetime([day])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("<html><body>Too many requests</body></html>", "not a table"),
        ("KO,PG\n1,2\n3,4", "no column of dates"),
        ("2024-01-02,1,2\n2024-01-03,3,4", "no name"),
        ("Date,KO\n2024-01-02,1\n2024-01-02,2", "several prices on 2024-01-02"),
        ("Date,KO,KO\n2024-01-02,1,2", "several prices"),
        ("Date,KO\n2024-01-02,1\n2024-02-30,2\n2024-03-01,3", "line 3.* not a date"),
        ("Date,KO\n2024-01-02,1\n2024-01-03,1O\n2024-01-04,3", "line 3.* not a number"),
        ("Date,KO\n2024-01-02,1\n2024-01-03,1,200\n2024-01-04,3", "line 3 has 3 cells"),
        ("Date,KO\nca. 2024-01-02,1.5\n2024-01-03,2\n2024-01-04,3", "line 2.* not a date"),
        ("Date,KO\n2024-01-02,inf", "infinite"),
        ("Date,Ticker,Close\n2024-01-02,KO,1\n2024-01-03,,2", "line 3.* names no ticker"),
        ("Date,KO,Date,PG\n2024-01-02,1,2024-01-03,2", "several date columns"),
        ("PK\x03\x04 cut short", "damaged"),
    ],
)
def test_bad_tables_are_refused(text, message):
    with pytest.raises(LinbenchError, match=message):
        read_prices(write(text))


def test_missing_and_oversized_files_are_refused(monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_prices("absent.csv")
    with pytest.raises(LinbenchError, match="holds no CSV"):
        read_prices(".")
    monkeypatch.setattr(sheets, "MAX_BYTES", 1000)
    Path("large.gz").write_bytes(gzip.compress(b"1\n" * 1000))
    with pytest.raises(LinbenchError, match="the limit for a table"):
        read_prices("large.gz")


def test_real_exports_match_pandas_told_their_layout(real_data):
    def raw(name, **options):
        return pd.read_csv(folder / f"{name}.csv", index_col=0, dtype=str, **options)

    folder = real_data / "finance" / "exports"
    expected = {
        "long_tidy": raw("long_tidy").pivot(columns="symbol", values="adjusted"),
        "nasdaq_com_AAPL": raw("nasdaq_com_AAPL")["Close/Last"].str[1:][::-1],
        "yahoo_web_null_TCN": raw("yahoo_web_null_TCN")["Adj Close"],
        "yf_group_by_ticker": raw("yf_group_by_ticker", header=[0, 1]).xs("Close", 1, 1),
        "yf_history_tz_AAPL": raw("yf_history_tz_AAPL")["Close"],
        "yf_multi_price_ticker_date": raw("yf_multi_price_ticker_date", header=[0, 1])["Adj Close"],
    }
    for name, prices in expected.items():
        prices = (prices.to_frame(name) if prices.ndim == 1 else prices).map(float)
        prices.index = pd.to_datetime(prices.index.str[:10])
        same(read_prices(folder / f"{name}.csv").sort_index(axis=1), prices.sort_index(axis=1))


FACTORS = (
    "Made for a test, in percent.\r\nA second line, with 1 number.\r\n\r\n,Mkt-RF,SMB,HML,RF\r\n"
    "20240308,    1.50,   -0.25,    0.10,   0.021\r\n"
    "20240311,   -0.50,    0.75,  -99.99,   0.021\r\n"
    "20240313,    0.00,    0.30,   -1.00,   0.022\r\n\r\nCopyright 2024\r\n"
)


@pytest.mark.parametrize("name", ["daily.CSV", "daily.zip"])
def test_fama_french_percentages_become_fractions(name):
    with zipfile.ZipFile("daily.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(write(FACTORS, "daily.CSV"))
    found = read_fama_french(name)
    assert (list(found), list(found.index)) == (["Mkt-RF", "SMB", "HML", "RF"], list(DAYS))
    np.testing.assert_allclose(found.iloc[1], [-0.005, 0.0075, np.nan, 0.00021])


@pytest.mark.parametrize("text", [FACTORS.replace("202403", "2024"), CLEAN.to_csv()])
def test_monthly_factors_and_other_tables_are_refused(text):
    with pytest.raises(LinbenchError, match="Factors_daily"):
        read_fama_french(write(text))


def test_fama_french_columns_may_be_moved_and_added():
    with pytest.warns(UserWarning, match="not read as factors: column 5"):
        found = read_fama_french(write("HML,SMB,Mkt-RF,,Note\n3,2,1,20240308,calm\n"))
    same(found, pd.DataFrame({"HML": 0.03, "SMB": 0.02, "Mkt-RF": 0.01}, DAYS[:1]))


def test_fama_french_days_survive_a_spreadsheet():
    text = ",Mkt-RF,SMB,HML,RF\n2.0240308E+07,1,2,3,4\n20240311.0,1,2,3,4\n20240313,1,2,3,4\n"
    found = read_fama_french(write(text))
    assert list(found.index) == list(DAYS)


def test_factors_already_divided_by_100_are_refused():
    days = pd.bdate_range("2024-01-02", periods=20)
    pd.DataFrame(0.01, days, ["Mkt-RF", "SMB", "HML"]).to_csv("fractions.csv")
    with pytest.raises(LinbenchError, match="fractions, not percentages"):
        read_fama_french("fractions.csv")


def test_the_distributed_fama_french_file(real_data):
    path = real_data / "finance" / "F-F_Research_Data_Factors_daily.CSV"
    expected = pd.read_csv(path, skiprows=4, index_col=0, dtype={0: str}).dropna() / 100
    same(read_fama_french(path), expected.set_axis(pd.to_datetime(expected.index)))


@pytest.mark.parametrize(
    ("names", "close"), [("o,h,l,c,v", "c"), ("시가,고가,저가,종가,거래량", "종가")]
)
def test_one_stock_is_not_silently_a_market(names, close):
    rows = ["2024-03-08,50,52,49,51,900", "2024-03-11,51,51,48,49,700", "2024-03-13,49,53,49,52,80"]
    write("\n".join([f"day,{names}", *rows]), "KO.csv")
    with pytest.warns(UserWarning, match="high and low of one stock.*column="):
        read_prices("KO.csv")
    assert read_prices("KO.csv", column=close).to_dict("list") == {"KO": [51, 49, 52]}


def test_tickers_whose_prices_never_cross_are_a_market():
    market = pd.DataFrame({"A": [10, 11, 12], "B": [20, 21, 19], "C": [35, 33, 34]}, DAYS)
    same(read_prices(market), market)


def test_a_second_table_is_named_and_left():
    with pytest.warns(UserWarning, match="second table starts on line 6"):
        same(read_prices(write(f"{CLEAN.to_csv()}\nEqual weights\n{(CLEAN + 1).to_csv()}")))


def test_tickers_above_two_rows_of_figures():
    text = ",LOW,NA\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n" + CLEAN.to_csv(header=False)
    with pytest.warns(UserWarning, match="not read as data: line 2"):
        same(read_prices(write(text)))


def test_each_sheet_may_be_a_ticker_but_not_a_period():
    def save(sheets):
        with pd.ExcelWriter("book.xlsx") as book:
            for name, prices in sheets.items():
                prices.rename("Close").to_excel(book, sheet_name=name)
        return "book.xlsx"

    same(read_prices(save(CLEAN)))
    with pytest.raises(LinbenchError, match="Name one"):
        read_prices(save({"Early": CLEAN["LOW"][:1], "Late": CLEAN["LOW"][1:]}))


def test_a_strict_workbook_is_named():
    CLEAN.to_excel("plain.xlsx")
    usual = b"schemas.openxmlformats.org/officeDocument/2006"
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in plain.namelist():
            content = plain.read(name).replace(usual, b"purl.oclc.org/ooxml/officeDocument")
            strict.writestr(name, content)
    with pytest.raises(LinbenchError, match=r"Strict.*ordinary Excel workbook"):
        read_prices("strict.xlsx")
