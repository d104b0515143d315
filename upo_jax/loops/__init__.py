"""Numerics on batches of loops: Newton's method, multipliers, identity and verification."""
