"""Several events in one subject: progression and death, competing risks, and pairs of events."""
