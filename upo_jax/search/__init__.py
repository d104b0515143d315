"""The seeding methods, and the drivers that decide what to try next."""
