"""`df.ic`, on DataFrames and LazyFrames."""
