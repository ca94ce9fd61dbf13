"""`python -m icpolars`."""

from icpolars.doors.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
