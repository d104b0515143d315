"""What is computed from orbits once they are found."""
