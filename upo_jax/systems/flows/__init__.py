"""Flows: their integrators, sections and survey."""
