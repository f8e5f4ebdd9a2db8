"""What people call the columns, rows and axes that are not measurements.

Each name is spelled as `cells.word` gives it: in lower case, with letters and digits alone.
"""

# Headings of dates. "Data" is Italian, Polish and Portuguese for a date.
DATE_NAMES = {"date", "dates", "datetime", "time", "timestamp", "day", "tradedate", "pricedate"}
DATE_NAMES |= {"datum", "fecha", "data", "datadate", "dtyyyymmdd", "日期", "日付", "дата"}
# Words that suggest a time wherever they stand in a heading, as in "unix_time".
TIME_WORDS = DATE_NAMES - {"data", "day"} | {"epoch", "unix", "ts"}
# Those of them that never name a measurement, as "time" may.
CALENDAR_WORDS = TIME_WORDS - {"time", "ts", "epoch"}
# Headings that count time if they head the first column.
PERIOD_NAMES = {"step", "day", "month", "year"}
# Dimensions, and arrays of coordinates, that hold time.
TIME_AXIS_NAMES = {"t", "tt", "time", "times", "validtime", "tcoordinate", "date", "datetime"}

INDEX_NAMES = {"", "unnamed0", "index", "idx", "id", "row"}
ID_NAMES = INDEX_NAMES - {""} | {"sampleid", "permno"}
# Dimensions along which independent runs or samples lie.
RUN_AXIS_NAMES = set(
    "run runs trajectory trajectories traj sample samples batch member members ensemble "
    "realization realisation number simulation sim case".split()
)
# Headings of the coordinate along a spectrum or a profile.
AXIS_NAMES = set(
    "wavelength wavelengths wavenumber wavenumbers wl lambda nm cm1 frequency freq hz ramanshift "
    "shift ppm mz energy 2theta angle depth height altitude distance position x".split()
)

# What the first cell of a row of totals says.
SUMMARY_NAMES = {"total", "totals", "grandtotal", "sum", "summe", "mean", "average"}
