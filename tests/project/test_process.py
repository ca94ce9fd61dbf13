"""What a new process loads, compiles and does on Ctrl-C."""

import os
import re
import subprocess
import sys

import pytest

from benchmarks.install import FIRST_SCRIPT
from icpolars.kernels.compile.built import processor
from tests.support import ROOT

HEAVY = {"altair", "arviz_stats", "duckdb", "formulaic", "numba", "pandas", "pyarrow", "scipy", "tqdm"}
compiles = pytest.mark.skipif(bool(processor()), reason="the kernels were built with the wheel")


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=ROOT,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_importing_loads_polars_and_little_else():
    assert not HEAVY & set(python("import sys, icpolars; print(*sys.modules)").stdout.split())


def test_a_first_script_loads_only_what_it_needs():
    loaded = set(python(f"{FIRST_SCRIPT}\nimport sys; print(*sys.modules)").stdout.split())
    # While it compiles, an analysis lasts long enough for a progress bar.
    assert HEAVY & loaded <= ({"scipy"} if processor() else {"scipy", "numba", "tqdm"})
    if processor():
        assert not {"scipy.linalg", "scipy.optimize", "scipy.sparse", "scipy.stats"} & loaded


def test_the_version_names_the_kind_of_install():
    printed = python("from icpolars.doors.cli import main; main(['--version'])").stdout
    assert ("built for" if processor() else "compiled on first use") in printed


SMALL_KERNEL = (
    "import numpy as np; from icpolars.kernels.numerics.isotonic import isotonic;"
    "print(isotonic(np.array([3.0, 1.0]), np.ones(2)))"
)


@compiles
def test_says_once_that_it_is_compiling(tmp_path):
    first, second = (python(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("compiling") == 1
    assert second.stderr == ""


@compiles
def test_works_with_nowhere_to_write_the_cache():
    # This locator serves only functions typed into IPython, so ours have no place.
    assert python(SMALL_KERNEL, NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator").stdout == "[2. 2.]\n"


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        "frame.ic.logrank(**endless)",
        "frame.lazy().ic.logrank(**endless, over='study').collect()",
        """connection.sql('''SELECT ic_logrank("left", "right", arm, method := 'monte_carlo',
            resamples := 5000000000) FROM frame GROUP BY study''').fetchall()""",
    ],
    ids=["DataFrame", "LazyFrame", "SQL"],
)
def test_ctrl_c_stops_work_that_would_take_hours(call):
    script = f"""
import os, signal, threading, time
import duckdb, icpolars as ic
frame, connection = ic.simulate(200, studies=3), ic.connect()
endless = dict(by="arm", method="monte_carlo", resamples=5 * 10**9)
frame.ic.logrank(**endless | dict(resamples=9))
# So that Ctrl-C meets a kernel, and not the imports of a first query.
connection.sql('SELECT ic_logrank("left", "right", arm) FROM frame').fetchall()
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
signal.alarm(120)
try:
    try:
        {call}
    finally:
        time.sleep(0.1)  # Polars raises KeyboardInterrupt, and then Python does.
except (KeyboardInterrupt, duckdb.Error, RuntimeError) as error:
    assert "interrupt" in repr(error).lower(), error
    print("stopped", frame.ic.summary()["n"].item())
"""
    assert python(script).stdout.endswith("stopped 1200\n")  # DuckDB may draw a progress bar first.


def test_a_type_checker_follows_the_typed_namespace(tmp_path):
    api = pytest.importorskip("mypy.api", reason="needs the dev extra")
    program = """
import polars as pl
import icpolars as ic
eager: pl.DataFrame = ic.on(pl.DataFrame()).npmle(by="arm", closed="both")
lazy: pl.LazyFrame = ic.on(pl.LazyFrame()).logrank(by="arm")
fit: ic.Fit = ic.on(pl.DataFrame()).cox("arm")
ic.on(pl.DataFrame()).npmle(algorithm="wrong")
ic.on(pl.DataFrame()).npmle(lefft="wrong")
"""
    (tmp_path / "program.py").write_text(program)
    assert re.findall(r"program.py:(\d+): error", api.run([str(tmp_path / "program.py")])[0]) == ["7", "8"]
