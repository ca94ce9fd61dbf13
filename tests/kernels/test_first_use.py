"""Compiling on first use: the cache, the user's own Numba, and the private parts of Numba that we rest on."""

import errno
import gc
import math
import os

import numpy as np
import pytest

from icpolars.kernels.compile import built, kernel, summing_kernel
from icpolars.kernels.types import Floats
from tests.support import ROOT

if built.processor():
    pytest.skip("the kernels were built with the wheel", allow_module_level=True)

import numba
from numba.core.caching import IndexDataCacheFile
from numba.experimental import jitclass

from icpolars.doors.cli import compile as command
from icpolars.kernels.compile import cache, first_use


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "UNSAVED", [])
    return tmp_path


def ratio(above: float, below: float) -> float:
    return above / below


def compiles(capsys):
    """Call `ratio` as a new process would, and say whether that compiled it."""
    cache.say_once_that_it_compiles.cache_clear()
    assert kernel(ratio)(1.0, 0.0) == math.inf
    return "compiling" in capsys.readouterr().err


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[: len(old) // 2], lambda old: old[::-1]])
def test_a_damaged_cache_is_replaced(folder, capsys, pattern, damage):
    assert compiles(capsys)
    (path,) = folder.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(capsys), compiles(capsys)] == [True, False]


def disk_is_full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_full_disk_costs_only_time(folder, capsys, monkeypatch, step):
    monkeypatch.setattr(IndexDataCacheFile, step, disk_is_full)
    assert [compiles(capsys), compiles(capsys)] == [True, True]
    assert not list(folder.rglob("*.nbi"))


def either(value: float | None) -> bool:
    return value is None


fresh = None  # A test puts a new kernel here, which has compiled nothing yet.


def test_the_command_keeps_each_signature_or_says_why_not(folder, monkeypatch):
    monkeypatch.setitem(globals(), "fresh", kernel(either))
    assert command._compile([f"{__name__}.fresh"]) == 1
    assert len(list(folder.rglob("*.nbc"))) == 2
    monkeypatch.setitem(globals(), "fresh", kernel(ratio))
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", disk_is_full)
    with pytest.raises(command.IcError, match=r"cannot be kept: .*No space"):
        command._compile([f"{__name__}.fresh"])


def test_the_code_of_another_signature_is_never_loaded(folder):
    assert [kernel(either)(1.0), kernel(either)(None)] == [False, True]
    one, other = sorted(folder.rglob("*.nbc"))
    one.write_bytes(other.read_bytes())
    assert not kernel(either)(1.0)


def test_the_users_own_numba_is_left_alone(capsys):
    assert compiles(capsys)
    assert gc.isenabled()

    @jitclass([("count", numba.int64)])
    class Counter:
        def __init__(self):
            self.count = 1

    assert Counter().count == 1
    with pytest.raises(ZeroDivisionError):
        numba.njit(ratio)(1.0, 0.0)
    assert capsys.readouterr().err == ""


def add_and_remove(value: float, large: float) -> float:
    return (value + large) - large


inner = None  # As `fresh`.


def outer(values: Floats) -> float:
    return inner(values[0], 2.0**60) + inner(1, 2) + inner(3, 4)


@pytest.mark.parametrize("known", [True, False])
def test_an_inner_kernel_keeps_its_own_order_of_sums(monkeypatch, known):
    if not known:
        monkeypatch.setattr(first_use, "KNOWN_RELEASES", set())
    monkeypatch.setitem(globals(), "inner", kernel(add_and_remove))
    assert summing_kernel(outer)(np.ones(1)) == 0 + 1 + 3
    assert not any("reassoc" in code for code in inner._inner.inspect_llvm().values())


def test_numbas_private_classes_still_spare_an_inner_kernel_the_work(monkeypatch):
    """If this passes on a new release, add it to `KNOWN_RELEASES` and the build's bound, and run CI."""
    major, minor = max(first_use.KNOWN_RELEASES)
    assert f",<{major}.{minor + 1}" in (ROOT / "building" / "backend.py").read_text()
    monkeypatch.setattr(first_use, "KNOWN_RELEASES", {numba.version_info.short})
    from numba.core.codegen import JITCodeLibrary

    from icpolars.kernels.compile.inner import InnerDispatcher, _IntermediateCode

    for ours, theirs in [(_IntermediateCode, JITCodeLibrary), (InnerDispatcher, InnerDispatcher.__base__)]:
        assert all(hasattr(theirs, name) for name, member in vars(ours).items() if callable(member))
    monkeypatch.setitem(globals(), "inner", kernel(add_and_remove))
    assert kernel(outer)(np.ones(1)) == 4
    compiled = inner._inner.overloads
    assert set(compiled) == {(numba.float64, numba.float64), (numba.int64, numba.int64)}
    for result in compiled.values():
        assert "cpython" not in result.library.get_llvm_str()
        assert result.library.get_pointer_to_function(result.fndesc.mangled_name) == 0
