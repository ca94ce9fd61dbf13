"""Royston and Parmar's model, with a spline in log time for the baseline."""
