"""`python -m upo_jax` is the `upo` command."""

from upo_jax.cli import main

main()
