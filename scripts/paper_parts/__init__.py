"""The parts of scripts/paper.py, one result of the paper each."""
