"""From the bytes of a CSV, TSV or xlsx file to rows of cells."""

import codecs
import csv
import gzip
import io
import itertools
import re
import statistics
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from linbench.errors import LinbenchError
from linbench.files import cells

MAX_BYTES = 256 * 2**20
COMMENT_MARKS = ("#", "%", "!", "//")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Row(NamedTuple):
    """The cells of a line: cleaned text, or a workbook's own numbers and dates."""

    line: int
    cells: list[Any]

    def has_a_value(self) -> bool:
        """Whether any cell is a number or a date."""
        # From the right, since dates stand on the left and take longer to recognise.
        return any(map(cells.is_value, reversed(self.cells)))


class SeveralSheetsError(LinbenchError):
    """A workbook has several tables, and none was named."""

    sheets: list[str]


def is_workbook(path: Path) -> bool:
    """Whether a file has sheets. One that is damaged has none."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def read_rows(
    path: Path, *, sheet: str | None, encoding: str | None, decimal: str | None
) -> tuple[list[Row], str | None]:
    """The rows that hold anything, and the delimiter, which a workbook does not have."""
    data = unpacked_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(path, data, sheet), None
    if sheet is not None:
        raise LinbenchError(f"{path} is not a workbook, so it has no sheet {sheet!r}. Omit it.")
    return text_rows(path, _decode(path, data, encoding), decimal)


def unpacked_bytes(path: Path) -> bytes:
    """The content of a file, or of the one file that it holds if it is zipped or gzipped."""
    _check_size(path, path.stat().st_size)
    data = path.read_bytes()
    try:
        if data.startswith(b"PK"):
            data = _unzip(path, data)
        elif data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
            _check_size(path, len(data))
    except RuntimeError as error:  # a password, or a kind of compression that Python lacks
        raise LinbenchError(f"{path} cannot be unpacked ({error}). Unpack it yourself.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        raise LinbenchError(f"{path} is damaged or cut short ({error}). Save it again.") from error
    return data


def text_rows(path: Path, text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text that hold anything, and its delimiter."""
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = " " if _is_spaced(path, text) else _delimiter(text, decimal)
    try:
        return list(_split(text, delimiter)), delimiter
    except csv.Error as error:
        raise LinbenchError(f"{path}, {error}. Mend the quotation marks there.") from error


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise LinbenchError(
            f"{path} holds more than {MAX_BYTES // 2**20} MiB, the limit for a table. Store an "
            "array as .npy, and load prices yourself and pass the frame."
        )


def _unzip(path: Path, data: bytes) -> bytes:
    """A workbook as it is, or the one file of any other archive."""
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
        if "[Content_Types].xml" in names:
            return data
        if len(names) != 1:
            raise LinbenchError(
                f"{path} is an archive of {len(names)} files, not one table. Unpack it, or save "
                "the table as CSV or xlsx."
            )
        return archive.read(names[0])


def _workbook_rows(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and parts that it passes over
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            if sheet in (None, page.title):
                page.reset_dimensions()  # some programs declare too few rows
                rows = (
                    Row(line, [_workbook_cell(cell) for cell in row])
                    for line, row in enumerate(page.iter_rows(values_only=True), 1)
                )
                sheets[page.title] = [row for row in rows if any(c != "" for c in row.cells)]
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise LinbenchError(
            f"{path} is not a readable workbook ({error}). Save it again."
        ) from error
    if not book.sheetnames:
        raise LinbenchError(
            f"{path} has no sheet that can be read; it may be a Strict Open XML workbook. Save it "
            "as an ordinary Excel workbook (.xlsx), or as CSV."
        )
    filled = [name for name, rows in sheets.items() if rows]
    tables = [name for name in filled if any(map(Row.has_a_value, sheets[name]))] or filled
    if not sheets or len(tables) > 1:
        several = SeveralSheetsError(
            f"{path} has the sheets {book.sheetnames}. Name one: sheet= for prices, or "
            f"{path.name}:NAME for an array."
        )
        several.sheets = tables
        raise several
    if len(filled) > 1:
        warnings.warn(f"{path}: read sheet {tables[0]!r}; the others hold only text.", stacklevel=2)
    return sheets[tables[0]] if tables else []


def _workbook_cell(cell: Any) -> Any:
    if cell is None:
        return ""
    return cells.clean(cell) if isinstance(cell, str) else cell


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    """By its byte-order mark, else as `encoding`, else as UTF-16, UTF-8 or Windows-1252."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise LinbenchError(f"{path} is an old or locked Excel file. Save it as plain xlsx or CSV.")
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if known is None:
        known = _unmarked_utf_16(data)
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except (UnicodeError, LookupError) as error:
        if known:
            raise LinbenchError(
                f"{path} cannot be read as {known} ({error}). Pass another encoding=, or save it "
                "as UTF-8."
            ) from error
        # Western text has its accents apart; other scripts come in runs, and UTF-8 in pairs.
        if b"\0" not in data and re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", data):
            line = len(data[: getattr(error, "start", 0) + 1].splitlines())
            raise LinbenchError(
                f"{path}, line {line} is not UTF-8, and the file does not look like Windows-1252. "
                "Pass encoding=, such as 'cp1251', 'gbk' or 'cp932', or save it as UTF-8."
            ) from error
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text or re.match(r"\s*(<(!doctype|html|\?xml)|[\[{]\s*[\"\[{])", text, re.I):
        raise LinbenchError(f"{path} is not a table of delimited text. Save it as CSV or xlsx.")
    if guessed:
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, pass "
            "encoding= or save it as UTF-8.",
            stacklevel=2,
        )
    return text


def _unmarked_utf_16(data: bytes) -> str | None:
    """Digits and Latin letters in UTF-16 have a zero in every other byte."""
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, None)
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            # An unclosed quotation mark swallows the lines that follow it.
            if reader.line_num > line and any(
                "\n" in field and len(field.split(delimiter)) > len(fields) for field in fields
            ):
                raise csv.Error("a quoted cell runs over the next rows")
            if delimiter == " " and fields:
                fields = _words_joined(fields)
            if any(row := [cells.clean(field) for field in fields]):
                yield Row(line, row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}") from error


def _words_joined(words: list[str]) -> list[str]:
    """Where spaces part the cells, they do not part a comment, or a name from its unit."""
    marked = words[0].startswith(COMMENT_MARKS) and cells.kind(words[-1]) == "text"
    if marked or words[0] in COMMENT_MARKS:
        return [" ".join(words)]
    joined = words[:1]
    for word in words[1:]:
        if word.startswith(("(", "[")) and cells.kind(joined[-1]) == "text" == cells.kind(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _is_spaced(path: Path, text: str) -> bool:
    """Whether tabs and spaces alike part the columns, as numpy.loadtxt takes them."""
    lines = [line.strip() for line in text[:200_000].splitlines()[:200]]
    lines = [line for line in lines if line and not line.startswith(COMMENT_MARKS)]
    lines = lines[:-1] if len(text) > 200_000 else lines
    words = [re.split(r"[ \t]+", line) for line in lines]
    if "\t" not in text or len(lines) < 2 or len(set(map(len, words))) > 1:
        return False
    if not all(re.fullmatch(r"[-+]?[\d.]+([eEdD][-+]?\d+)?|nan", w) for r in words[1:] for w in r):
        return False
    tabbed = [[cell.strip() for cell in line.split("\t")] for line in lines]
    parted = [cell for row in tabbed[1:] for cell in row if " " in cell]
    if len(set(map(len, tabbed))) > 1:
        return True
    if parted and all(cells.kind(cell) == "number" for cell in parted):
        warnings.warn(
            f"{path}: {parted[0]!r} is read as separate numbers. If spaces mark thousands, "
            "remove them.",
            stacklevel=2,
        )
    return bool(parted)


def _delimiter(text: str, decimal: str | None) -> str:
    """Of the delimiters that split most lines, the one that leaves the least text unexplained."""
    scores: dict[str, float] = {}
    for delimiter in "\t;|, ":
        if delimiter not in text or (delimiter == " " and any(scores.values())):
            continue
        if delimiter == decimal and '"' not in text:
            continue
        try:
            rows = list(itertools.islice(_split(text[:2_000_000], delimiter), 100))
        except csv.Error:
            scores[delimiter] = 1e-9  # if no other fits, the full pass reports the line
            continue
        rows = rows[len(rows) // 2 :]  # past any title
        if rows and statistics.median_high(len(row.cells) for row in rows) > 1:
            kinds = [cells.kind(cell) for row in rows for cell in row.cells[:50] if cell]
            scores[delimiter] = 1 - kinds.count("text") / max(len(kinds), 1)
    return max(scores, key=scores.__getitem__, default=";" if decimal == "," else ",")
