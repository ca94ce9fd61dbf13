"""The check of a kernel's arguments, and the search for the kernels that a wheel must hold."""

from typing import Any, NamedTuple

import numpy as np
import pytest

from icpolars.kernels.compile import Kernel
from icpolars.kernels.compile.entries import entry_kernels, named_by_python
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.npmle import solver
from icpolars.kernels.types import Floats, Longs

OFFSETS, MASS = np.array([0, 3]), np.array([0.5, 0.25, 0.25])
SURVIVAL = [0.5, 0.25, 0.0]


class Table(NamedTuple):
    rows: Longs
    values: Floats2D


def uncompiled(function):
    """A kernel with the real checks, in front of Python."""
    kernel = Kernel(function, reorders_sums=False)
    kernel.machine_code = lambda number: function
    return kernel


@uncompiled
def fill(table: Table, pair: tuple[int, float], flag: bool | None, into: Floats):
    into[0] = table.values[table.rows[0], pair[0]] * pair[1]


GOOD = {"table": Table(OFFSETS, np.ones((2, 2))), "pair": (1, 3), "flag": None, "into": np.zeros(2)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((OFFSETS.astype(np.int32), MASS), "`offsets` is a 1-D array of int32, not a 1-D array of int64"),
        ((OFFSETS, MASS.astype(">f8" if np.little_endian else "<f8")), "`mass` is a 1-D array of .f8"),
        ((OFFSETS, MASS[None]), "`mass` is a 2-D array of float64, not a 1-D"),
        ((OFFSETS, MASS.tolist()), "`mass` is list"),
        ((OFFSETS,), "takes 2 arguments, not 1"),
    ],
)
def test_machine_code_never_gets_another_type(arguments, message):
    with pytest.raises(TypeError, match=message):
        solver.survival_after(*arguments)


@pytest.mark.parametrize(
    "mass",
    [
        np.repeat(MASS, 2)[::2],
        MASS[::-1].copy()[::-1],
        np.frombuffer(MASS.tobytes()),
        np.frombuffer(b"." + MASS.tobytes(), offset=1),
    ],
    ids=["strided", "reversed", "read-only", "unaligned"],
)
def test_an_input_of_any_layout_is_read_rightly(mass):
    assert solver.survival_after(OFFSETS, mass).tolist() == SURVIVAL


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"table": Table(OFFSETS, np.ones(2))}, "`table.values` is a 1-D array"),
        ({"table": tuple(GOOD["table"])}, "`table` is a tuple of 2, not a Table"),
        ({"pair": (1.0, 3)}, "`pair.0` is float, not int64"),
        ({"pair": (1, 3, 5)}, "a tuple of 3, not a tuple of 2"),
        ({"flag": 1}, "`flag` is int, not boolean; or `flag` is int, not none"),
        ({"into": np.zeros(4)[::2]}, "writes to an array that is not C-contiguous"),
    ],
)
def test_tuples_unions_and_outputs_are_checked(change, message):
    fill(*GOOD.values())
    assert GOOD["into"][0] == 3
    with pytest.raises(TypeError, match=message):
        fill(*(GOOD | change).values())


@pytest.mark.parametrize("hint", [Any, str, list[int], tuple[int, ...], np.ndarray])
def test_a_type_that_cannot_be_built_for_is_refused(hint):
    def function(value: hint): ...

    with pytest.raises(TypeError, match=r"`value` of .*only scalars, arrays and tuples"):
        uncompiled(function)(0)


def test_every_kernel_that_python_calls_can_be_built():
    folders = entry_kernels()
    assert solver.fit_by_newton in folders["npmle"]
    assert solver._candidates not in folders["npmle"]
    for kernel in (kernel for kernels in folders.values() for kernel in kernels):
        assert 1 <= len(kernel.signatures) <= 4, f"each choice among the unions of {kernel.name} is built"
        assert not kernel.function.__defaults__, kernel.name


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("icpolars.curves.new", "def f():\n from icpolars.kernels.npmle.solver import maximise as other"),
        ("icpolars.curves.new", "from icpolars.kernels.npmle import solver as other\nother.maximise()"),
        (solver.__name__, "def python(): maximise()\ndef fit_by_newton(): start_masses()"),
    ],
)
def test_each_way_to_call_a_kernel_is_found(module, source):
    assert named_by_python(module, source) == {solver.maximise}


@pytest.mark.parametrize(
    "source",
    [
        "import icpolars.kernels.npmle.solver",
        "from icpolars.kernels.npmle import solver\ngetattr(solver, name)",
    ],
)
def test_a_way_that_would_hide_one_is_refused(source):
    with pytest.raises(ImportError, match="the build"):
        named_by_python("icpolars.curves.new", source)
