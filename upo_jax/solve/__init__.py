"""Numerics on batches of candidates: Newton's method, multipliers, identity and verification."""
