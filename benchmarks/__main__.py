"""Run every benchmark, or those named, each in a process of its own. Nothing else should be running."""

from __future__ import annotations

import subprocess
import sys

NAMES = (
    "install",
    "npmle",
    "targets",
    "ranks",
    "more_ranks",
    "curves",
    "smooth",
    "models",
    "spline_cure",
    "frailty",
    "changing",
    "adjusted",
    "bayes",
    "doubly",
    "illness_death",
    "competing",
    "informative",
    "intake",
    "report",
    "warehouse",
    "growth",
)

if __name__ == "__main__":
    failed = False
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}\n", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
    raise SystemExit(failed)
