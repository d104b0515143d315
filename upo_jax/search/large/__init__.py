"""Searching and refining large systems and delay equations."""
