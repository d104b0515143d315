"""A user's function as one stepping interface, with its space, its parameters and its survey."""
