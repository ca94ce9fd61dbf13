"""From bytes to text."""

from __future__ import annotations

import codecs
import mmap
import re
from collections.abc import Callable, Iterable

from icpolars.core.errors import InputError

Content = bytes | mmap.mmap

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")
# Western text has no long runs of accented letters, and no daggers or carons in the middle of a word.
_NOT_WESTERN = re.compile(rb"[a-z][\x82-\x84\x86-\x8f\x98\x9b\x9f]|[\x80-\x9f\xa1-\xff]{4}")
_REMEDY = "Name its encoding, as in encoding='cp1251', or save it as UTF-8."


def is_utf8(head: bytes) -> bool:
    """Whether the start of a file, which may end in the middle of a letter, is UTF-8."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return b"\0" not in head


def _checked(encoding: str) -> str:
    try:
        b"a".decode(encoding, "ignore")
    except (LookupError, ValueError):
        raise InputError(f"`encoding` must be such as 'utf-8' or 'cp1251', not {encoding!r}.") from None
    return encoding


def decode(content: Content, encoding: str | None) -> str:
    data = bytes(content)
    encoding = _checked(encoding) if encoding is not None else _marked(data) or _unmarked(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _last_line(data[: error.start].decode(encoding, "replace"))
        raise InputError(
            f"Line {line} is not {encoding} text: the file is cut off, or in another encoding. {_REMEDY}"
        ) from None
    if "\0" in text:
        line = _last_line(text.partition("\0")[0])
        raise InputError(
            f"Line {line} holds bytes that are not text, and the file is not Parquet, Arrow, Excel, SAS, "
            "Stata, SPSS or R data. Save the table as one of these, or as CSV."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def decoder(texts: Iterable[bytes], encoding: str | None) -> Callable[[bytes], str]:
    """What decodes the strings of a binary file, which are judged together as a text file's lines are."""
    if encoding is None:
        together = b"\n".join(texts)
        encoding = "utf-8" if is_utf8(together + b"\n") or _UTF8_LETTER.search(together) else "cp1252"
        if encoding == "cp1252" and (odd := _NOT_WESTERN.search(together)):
            raise InputError(f"The text {odd[0]!r} is neither UTF-8 nor Windows-1252. {_REMEDY}")
    codec = _checked(encoding)

    def decode_one(text: bytes) -> str:
        try:
            return text.decode(codec)
        except UnicodeError:
            raise InputError(f"The text {text[:60]!r} is not {codec}. {_REMEDY}") from None

    return decode_one


def _marked(data: bytes) -> str | None:
    return next((encoding for encoding, marks in _MARKS.items() if data.startswith(marks)), None)


def _unmarked(data: bytes) -> str:
    head = data[:400]
    for encoding, high, low in [("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])]:
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    if is_utf8(data) or _UTF8_LETTER.search(data):
        return "utf-8"
    if b"\0" not in data and (odd := _NOT_WESTERN.search(data)):
        line = _last_line(data[: odd.start()].decode("latin-1"))
        raise InputError(f"Line {line} is neither UTF-8 nor Windows-1252 text. {_REMEDY}")
    return "latin-1" if b"\0" in data else "cp1252"


def _last_line(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n") + 1
