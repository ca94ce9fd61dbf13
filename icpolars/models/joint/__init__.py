"""A joint model of the event and of how often a subject is seen."""
