"""The file formats of a result, one module each, and what they share."""
