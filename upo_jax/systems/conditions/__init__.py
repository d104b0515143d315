"""Symmetries and conserved quantities, each a condition on the two ends of a step."""
