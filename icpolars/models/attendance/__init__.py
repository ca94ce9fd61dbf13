"""A curve on a schedule at which attendance changes with the event."""
