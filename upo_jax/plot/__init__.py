"""Plots of results. Each takes an optional `ax` and returns the Axes; matplotlib is imported on first use."""
