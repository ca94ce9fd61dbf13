"""Each limit in the manual is met by an error that names it, before the memory is taken."""

import json
import os
import re
import subprocess
import sys

import pytest

from tests.doors.oversized import CALLS
from tests.support import ROOT

TABLE = dict(
    re.findall(r"^\| .+? \| (.+?) \| (\d\S*?),?(?: .*)? \|$", (ROOT / "docs" / "limits.md").read_text(), re.M)
)


def test_each_limit_has_a_call():
    assert list(TABLE) == list(CALLS)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_each_limit_is_named_in_its_error(tmp_path):
    """One process tries them all, so that the libraries load once."""
    environment = {**os.environ, "POLARS_MAX_THREADS": "2"}
    command = [sys.executable, ROOT / "tests" / "doors" / "oversized.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    found = {size: messages for size, messages, _ in map(json.loads, done.stdout.splitlines())}
    assert list(found) == list(TABLE), done.stderr[-2000:]
    unnamed = {
        size: message
        for size, messages in found.items()
        for message in messages
        if not re.search(rf"(?<![\d,]){re.escape(TABLE[size])}(?!,?\d)", message)
    }
    assert not unnamed
