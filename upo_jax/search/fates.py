"""What may become of a guess, in the words that a report tells it in."""

# A report tells of at most this many guesses.
TOLD = 1000

LOST = "gives NaN or infinity"
NO_RETURN = "does not return, or gives NaN or infinity"
OPEN = "does not close; its least residual is"
AT_REST = "closes on an equilibrium"
AFAR = "closes on an orbit far from it, at a distance of"
OUTSIDE = "closes outside the bounds"
UNVERIFIED = "closes, but is no isolated orbit that could be verified"
