"""Orbits as parameters change: derivatives, branches and bifurcations."""
