"""Split the bytes of a text file into rows of cells, detecting the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from mixjax.errors import InputError
from mixjax.tables.options import option

# UTF-32's little-endian byte order mark begins with UTF-16's, so it is tested first.
_BYTE_ORDER_MARKS = {
    "utf-8": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Ties go to the earlier delimiter. Commas and spaces come last because they also occur inside numbers.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 200


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the decoded text, and a warning (otherwise "") if Windows-1252 had to be assumed."""
    encoding = encoding or next((name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks)), None)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and max(even, odd) > 4 * min(even, odd) + 2:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    note = ""
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, ValueError) as error:
        if encoding:
            raise InputError(f"Cannot read the file as {encoding}: {error}. Set {option('encoding')}.") from error
        if isinstance(error, UnicodeDecodeError) and (not content[: error.start].isascii() or _mostly_utf8(content)):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"The file looks like UTF-8, but line {line} is not. Retype it, or set {option('encoding')}."
            ) from error
        text = content.decode("cp1252", "replace")
        # Western European text has isolated accents. A run of non-ASCII characters suggests another code page.
        if "\0" not in text and re.search(r"[^\x00-\x7f]{3}|\ufffd", text):
            import charset_normalizer  # slow to import, and needed only for this hint

            guess = charset_normalizer.from_bytes(content).best()
            hint = f" (perhaps {guess.encoding})" if guess else ""
            raise InputError(
                f"The file is not UTF-8, and does not mark its code page{hint}. "
                f"Name it with {option('encoding')}, or save the file as CSV UTF-8."
            ) from error
        note = (
            "The file does not mark its code page, and was read as Windows-1252. "
            f"If names or levels look wrong, set {option('encoding')}."
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"The file is not text (line {line} has a NUL byte), Excel, Parquet, Stata or SAS. "
            "Unpack it if it is compressed, or export it as CSV."
        )
    # Old DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), note


def _mostly_utf8(content: bytes) -> bool:
    """Whether most of the non-ASCII characters are valid UTF-8."""
    beyond = re.findall(r"[^\x00-\x7f]", content.decode("utf-8", "replace"))
    return len(beyond) > 2 * beyond.count("\ufffd")


def split_rows(text: str, delimiter: str | None, skip: int) -> tuple[list[tuple[int, list[str]]], str]:
    """Return each record's line number and cells, and the delimiter, which is detected if it is None."""
    lines = io.StringIO(text, newline=None).readlines()[skip:]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        lines[0], delimiter = "\n", delimiter or declared[1]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is None:
        sample = list(itertools.islice(filter(str.strip, lines), _SAMPLE_LINES))
        scores = {candidate: _delimiter_score(sample, candidate) for candidate in _DELIMITERS}
        delimiter = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{option('delimiter')} must be one character, or 'tab', not {delimiter!r}.")
    rows: list[tuple[int, list[str]]] = []
    # Without strict quoting, one stray quote would swallow the rest of the file.
    reader, line = _reader(lines, delimiter, strict=True), skip + 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} has a quotation mark that is not closed properly ({error}).") from error
    return rows, delimiter


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Any:
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    else:
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter_score(sample: list[str], delimiter: str) -> int:
    """Count the lines that this delimiter splits into the commonest number of cells, ignoring one-cell lines."""
    try:
        widths = Counter(map(len, _reader(sample, delimiter, strict=False)))
    except csv.Error:
        return 0
    single = widths.pop(1, 0)
    count = max(widths.values(), default=0)
    # Spaces are common inside the cells of a table with one column.
    return count if delimiter != " " or count > 4 * single else 0
