"""Time reading a clean CSV file against `pandas.read_csv`, in turns and in processor time.

python benchmarks/speed_tables.py            # files of 20 MB
python benchmarks/speed_tables.py --quick    # a few seconds: files of 0.5 MB

pandas is asked for the same result: dates are parsed, and the numbers end in one array. The last
column is the ratio to a bare `read_csv(path)`, which leaves dates as text.
"""

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from linbench.files.arrays import read_labelled

# For each table: its columns of numbers, their format, and the format of its dates if it has any.
TABLES = {
    "10 columns": (10, None, None),
    "10 columns, 4 decimals": (10, "%.4f", None),
    "ISO dates and 10 columns": (10, None, "%Y-%m-%d %H:%M:%S"),
    "ISO dates and 10 columns, 4 decimals": (10, "%.4f", "%Y-%m-%d %H:%M:%S"),
    "Day-first dates and 10 columns": (10, None, "%d.%m.%Y %H:%M"),
    "1,000 columns": (1000, None, None),
}


def table_text(rows: int, columns: int, numbers: str | None, dates: str | None) -> str:
    values = np.random.default_rng(0).normal(size=(rows, columns))
    times = pd.date_range("2020-01-01", periods=rows, freq="10min", name="date")
    frame = pd.DataFrame(values, times).add_prefix("x")
    return frame.to_csv(index=bool(dates), float_format=numbers, date_format=dates)


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def time_table(path: Path, dates: str | None, repeats: int) -> list[float]:
    """The median times of linbench, of pandas to the same result, and of a bare read_csv."""
    options = {"index_col": "date", "parse_dates": True, "date_format": dates} if dates else {}
    readers = [
        lambda: read_labelled(path).values,
        lambda: pd.read_csv(path, **options).to_numpy(),
        lambda: pd.read_csv(path),
    ]
    if not np.allclose(readers[0](), readers[1](), rtol=1e-12):
        sys.exit("linbench and pandas read different values")
    rounds = [[seconds(reader) for reader in readers] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time reading a clean CSV file.")
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    size, repeats = (500_000, 1) if parser.parse_args().quick else (20_000_000, 7)
    warnings.filterwarnings("ignore", ".*set aside as dates")

    print(f"{size / 1e6:g} MB each, pandas {pd.__version__}, median of {repeats}")
    print("| Table | linbench | pandas | Ratio | To a bare read_csv |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, (columns, numbers, dates) in TABLES.items():
            rows = 100 * size // len(table_text(100, columns, numbers, dates))
            path.write_text(table_text(rows, columns, numbers, dates))
            ours, theirs, bare = time_table(path, dates, repeats)
            ratios = f"{ours / theirs:.1f}× | {ours / bare:.1f}×"
            print(f"| {name} | {ours:.2f} s | {theirs:.2f} s | {ratios} |")


if __name__ == "__main__":
    main()
