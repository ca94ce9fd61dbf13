"""Visits and dropout that depend on the event."""
