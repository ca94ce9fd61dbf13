"""Two events in one subject: their joint distribution."""
