"""Averages from orbits, by cycle expansions."""
