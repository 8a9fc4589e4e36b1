"""The ways to cut a file into cells: delimiters, Markdown, LaTeX, spaces and workbooks."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ..files import MAX_INPUT_BYTES, PathLike, as_text, extra, naming, read_bytes
from .cells import Row, Sheet, cleaned
from .spaced import spaced_rows

MAX_ROWS = MAX_COLUMNS = 4096
MAX_UNPACKED_BYTES = 16 * MAX_INPUT_BYTES
_USUAL_MARK = {"\t": "", ";": ",", ",": ".", "|": ".", "&": "."}
_RULE = re.compile(r"[-=+:|\s\u2500-\u257f]*")
_MARKUP = (
    (r"\\mu\s*", "\u03bc"),
    (r"\\(tau|nu)", r"\1"),
    (r"\\(begin|end|cline)(\{.*?\})+|\\\\|\\[a-z]+|\\[,;! ]|<br\s*/?>|~", " "),
    (r"[${}`\\]|\*\*|__", ""),
)


def _without_markup(cell: str) -> str:
    for pattern, replacement in _MARKUP:
        cell = re.sub(pattern, replacement, cell)
    return cell


def _row(place: str, cells: list[str]) -> Row:
    return Row(place, [" ".join(cell.split()) for cell in cells[:MAX_COLUMNS]])


def _delimited(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    texts = [f"{line}\n" for _, line in lines]
    if delimiter in "|&":
        texts = [_without_markup(text).lstrip(" ") for text in texts]
        if all(text.startswith("|") for text in texts if text.count("|") > 1):
            texts = [text.removeprefix("|") for text in texts]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows = [_row(f"line {lines[reader.line_num - 1][0]}", cells) for cells in reader]
    if delimiter == "\t":  # a typist lines columns up with as many tabs as it takes
        filled = [Row(row.place, list(filter(None, row.cells))) for row in rows]
        pairs = zip(rows, filled, strict=True)
        if len({len(short.cells) for row, short in pairs if any(row.cells[1:])}) == 1:
            return filled
    return rows


def _text_sheets(text: str) -> Iterator[Sheet]:
    numbered = enumerate(re.sub("[\u2502\u2503\u2551]", "|", cleaned(text)).split("\n"), 1)
    lines = [(number, line) for number, line in numbered if not _RULE.fullmatch(line)]
    if len(lines) > MAX_ROWS:
        raise ValueError(f"a table may have {MAX_ROWS} lines, got {len(lines)}")
    for delimiter, mark in _USUAL_MARK.items():
        if any(delimiter in line for _, line in lines):
            yield Sheet(_delimited(lines, delimiter), mark)
    yield Sheet(spaced_rows([(number, line[: 16 * MAX_COLUMNS]) for number, line in lines]))


def _as_text(value: object) -> str:
    # An exponent keeps 1.234 from looking like a thousand and more.
    is_decimal = isinstance(value, float) and "e" not in repr(value)
    return "" if value is None else f"{value!r}e0" if is_decimal else cleaned(str(value))


def _cell_text(stored: Any, written: Any, is_stale: bool) -> str:
    """A formula stands for itself unless a spreadsheet has worked it out."""
    is_missing = stored.value is None and stored.data_type == "n"
    if written.data_type == "f" and (is_missing or (is_stale and stored.value == 0)):
        formula = written.value.lstrip("= ") if isinstance(written.value, str) else ""
        return f"={formula or '(an array formula)'}"
    return _as_text(stored.value)


def _page_rows(values: Any, formulas: Any, is_stale: bool) -> Iterator[Row]:
    for page in (values, formulas):
        page.reset_dimensions()  # some programs write wrong ones
    pairs = zip(*(page.iter_rows(max_row=MAX_ROWS) for page in (values, formulas)), strict=True)
    for number, (stored, written) in enumerate(pairs, 1):
        cells = zip(stored[:MAX_COLUMNS], written[:MAX_COLUMNS], strict=True)
        yield _row(f"row {number}", [_cell_text(*pair, is_stale) for pair in cells])


def _workbook_sheets(data: bytes, is_stale: bool) -> list[Sheet]:
    openpyxl = extra("openpyxl", "xlsx", "a workbook", "save the sheet as CSV")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which are not read
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=has_values)
            for has_values in (True, False)
        ]
        return [
            Sheet(list(_page_rows(values, formulas, is_stale)), "", values.title)
            for values, formulas in zip(*(book.worksheets for book in books), strict=True)
            if values.sheet_state == "visible"
        ]


def sheets_of(path: PathLike) -> list[Sheet]:
    """The sheets of a workbook, or the possible readings of a text. Errors name the file."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES} bytes")
                # Libraries that cannot work a formula out store 0, and ask for a recalculation.
                has_book = "xl/workbook.xml" in archive.namelist()
                is_stale = has_book and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            return _workbook_sheets(data, is_stale)
        except ImportError:
            raise
        except Exception as error:  # zip, zlib and XML each have their own
            raise ValueError(
                f"{path}: expected text or .xlsx, got a workbook or archive that does not open as "
                f"one ({error}); save the table as CSV"
            ) from None
    text = as_text(path, data)
    with naming(path, csv.Error):
        return list(_text_sheets(text))
