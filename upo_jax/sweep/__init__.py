"""Long searches that store their work in a folder, resume from it, and share it between hosts."""
