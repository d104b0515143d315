"""Closing loops, their multipliers and identity, and the results that hold them."""
