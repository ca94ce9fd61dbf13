"""Kernels that were built with the wheel. Their release of the GIL is what the tests of Ctrl-C rest on."""

import numpy as np
import pytest

from icpolars.doors.cli import main
from icpolars.kernels.compile import built
from icpolars.kernels.compile.entries import entry_kernels
from icpolars.kernels.npmle import solver
from tests.project.test_process import python

pytestmark = pytest.mark.skipif(not built.processor(), reason="the kernels are compiled on first use")


def test_every_kernel_that_python_calls_is_there():
    for kernel in (kernel for kernels in entry_kernels().values() for kernel in kernels):
        for number in range(len(kernel.signatures)):
            assert kernel.machine_code(number).__name__ == built.place(kernel.name, number)[1]


def test_any_other_is_an_error_and_does_not_run_as_python():
    with pytest.raises(built.NotBuiltError, match="_has_zero was not built"):
        solver._has_zero(np.zeros(1))


def test_division_by_zero_is_numpys():
    assert np.isnan(solver.survival_after(np.array([0, 1]), np.zeros(1))).all()


def test_there_is_nothing_to_compile(capsys):
    assert main(["compile"]) == 0
    assert "nothing to compile" in capsys.readouterr().out


@pytest.mark.parametrize("level", [None, *built.LEVELS])
def test_the_code_for_each_processor_gives_one_answer(bcos, level):
    if level and not built._has(level):
        pytest.skip(f"this processor is not {level}")
    script = f"""
import sys, icpolars as ic
from icpolars.kernels.compile import built
built._has = lambda level: level == {level!r}
test = ic.datasets.load("bcos").ic.logrank(by="treatment", method="monte_carlo")
print(test["p_value"].item(), *(name for name in sys.modules if ".ranks" in name and "_machine" in name))
"""
    p_value, module = python(script).stdout.split()
    assert module.split(".")[-2] == (level or "ranks")
    assert float(p_value) == bcos.ic.logrank(by="treatment", method="monte_carlo")["p_value"].item()
