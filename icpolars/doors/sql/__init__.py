"""The analyses as DuckDB aggregates."""
