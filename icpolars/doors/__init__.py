"""The ways in: Polars, SQL, Spark and the command line. No statistic is computed here."""
