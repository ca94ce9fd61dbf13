"""Progression and death as three transitions between being well, progressed and dead."""
