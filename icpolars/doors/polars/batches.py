"""A stream of rows as batches of whole studies, so that memory follows the largest study."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import polars as pl

BATCH_ROWS = 3_000_000
_BUCKETS = 64


def whole_studies(
    chunks: Iterator[pl.DataFrame], keys: Sequence[str], depth: int = 0
) -> Iterator[tuple[pl.DataFrame, float]]:
    """Batches in which no value of `keys` is split, each with its share of all rows.

    A table that is too large for one batch goes to temporary files by a hash of its keys. That reads
    the source once, in any row order; a filter for each batch would read it once for each.
    """
    held = _next_rows(chunks, BATCH_ROWS + 1)
    if held is None:
        return
    if held.height <= BATCH_ROWS:
        yield held, 1.0
        return
    with tempfile.TemporaryDirectory(prefix="icpolars-") as folder:
        sizes = _spill(chain([held], chunks), keys, depth, Path(folder))
        del held
        total = sum(sizes.values())
        for paths in _packed(sizes):
            rows = sum(sizes[path] for path in paths)
            stored = chain.from_iterable(map(_read, paths))
            # A bucket that took every row holds one study, all but surely, and cannot be split.
            if BATCH_ROWS < rows < total:
                for batch, share in whole_studies(stored, keys, depth + 1):
                    yield batch, share * rows / total
            else:
                yield pl.concat(stored, rechunk=True), rows / total


def _next_rows(chunks: Iterator[pl.DataFrame], least: int) -> pl.DataFrame | None:
    taken, rows = [], 0
    while rows < least and (chunk := next(chunks, None)) is not None:
        taken.append(chunk)
        rows += chunk.height
    return pl.concat(taken) if rows else None


def _spill(chunks: Iterator[pl.DataFrame], keys: Sequence[str], seed: int, folder: Path) -> dict[Path, int]:
    """Append each row to its bucket's file, in order. Returns the rows in each file."""
    sizes: dict[Path, int] = {}
    with ExitStack() as stack:
        files = {}
        while (block := _next_rows(chunks, BATCH_ROWS // 4 + 1)) is not None:
            bucket = block[list(keys)].hash_rows(seed) % _BUCKETS
            name = "".join(block.columns) + "bucket"
            parts = block.with_columns(bucket.alias(name)).partition_by(name, as_dict=True, include_key=False)
            for (number,), part in parts.items():
                path = folder / str(number)
                if path not in files:
                    files[path] = stack.enter_context(path.open("wb"))
                written = part.write_ipc_stream(None).getbuffer()
                files[path].writelines([len(written).to_bytes(8), written])
                sizes[path] = sizes.get(path, 0) + part.height
    return sizes


def _read(path: Path) -> Iterator[pl.DataFrame]:
    with path.open("rb") as file:
        while size := int.from_bytes(file.read(8)):
            yield pl.read_ipc_stream(file.read(size))
    path.unlink()


def _packed(sizes: dict[Path, int]) -> list[list[Path]]:
    """Put small buckets together, up to a batch."""
    packs: list[list[Path]] = []
    room = 0
    for path, size in sizes.items():
        if size > room:
            packs.append([])
            room = BATCH_ROWS
        packs[-1].append(path)
        room -= size
    return packs
