"""Compressed files, unpacked only as far as any real table goes."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any

from icpolars.core.errors import InputError
from icpolars.files.encoding import Content

MOST_GROWTH, ALWAYS_UNPACKED = 100, 250_000_000
_PIECE = 1 << 22
_PACKINGS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


def check_growth(packed: int, unpacked: int, remedy: str) -> None:
    """Refuse a small file that would fill the memory."""
    if unpacked > max(ALWAYS_UNPACKED, MOST_GROWTH * packed):
        raise InputError(
            f"It unpacks to over {ALWAYS_UNPACKED // 10**6} MB and over {MOST_GROWTH} times its size, "
            f"which is the limit for a compressed file. {remedy}"
        )


def unpacked(content: Content) -> Content:
    """What `content` holds, or itself if it is not compressed."""
    for name, (signature, opener) in _PACKINGS.items():
        if re.match(signature, content[:16]):
            held = io.BytesIO()
            try:
                with opener(io.BytesIO(content)) as file:
                    while piece := file.read(_PIECE):
                        check_growth(
                            len(content), held.tell() + len(piece), "If it is sound, unpack it first."
                        )
                        held.write(piece)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"This {name} file is damaged or cut off: {error}") from error
            return held.getvalue()
    return content
