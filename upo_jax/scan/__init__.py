"""One search at many values of the parameters."""
