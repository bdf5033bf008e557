"""Plans, memory budgets and clusters: all that knows Dask."""
