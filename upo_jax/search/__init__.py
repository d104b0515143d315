"""The proposers of candidate loops, and the drivers that decide what to try next."""
