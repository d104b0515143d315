"""Closing and verifying the orbits of large systems and delay equations, with no Jacobian."""
