"""From visits to intervals, and simulated trials."""
