"""The ways to propose candidate loops, one to a file. The ladder is the first."""
