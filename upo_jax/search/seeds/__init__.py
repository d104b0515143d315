"""The seeding methods, one to a file. The ladder is the first."""
