"""Result formats, files of guesses, and writes that are whole or not at all."""
