"""The package's errors and warnings. Each message names a cause and a remedy."""


class UpoError(Exception):
    """The base of every error that upo-jax raises on purpose."""


class InputError(UpoError, ValueError):
    """An argument has a value that cannot be used."""


class InputTypeError(UpoError, TypeError):
    """An argument has the wrong type, or a function cannot be traced by JAX."""


class FileError(InputError):
    """A file or folder is missing, damaged, or not what it was taken for."""


class UpoWarning(UserWarning):
    """A result stands, but there is something to know before relying on it."""
