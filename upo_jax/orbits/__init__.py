"""The results that users get, their reports, and how they print."""
