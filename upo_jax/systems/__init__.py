"""A user's function as one stepping interface. Imports no other folder of the package."""
