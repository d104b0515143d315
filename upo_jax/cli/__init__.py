"""The `upo` command. Results go to standard output; progress, warnings and errors to standard error."""

import os
import sys
import warnings
from pathlib import Path

import click
import jax

from upo_jax.cli import average, check, plot, results, searches, sweep
from upo_jax.cli.output import INTERRUPTED_STATUS
from upo_jax.errors import UpoError
from upo_jax.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="upo-jax")
def upo() -> None:
    """Find the unstable periodic orbits of chaotic maps and flows.

    SYSTEM is a built-in name (see `upo systems`) or file.py:name, for a upo.Map or upo.Flow in that file.
    """


for command in (
    searches.search,
    sweep.sweep,
    searches.refine,
    average.average,
    results.show,
    plot.plot,
    results.systems,
    check.check,
):
    upo.add_command(command)


def _cache_kernels() -> None:
    """Keep compiled kernels between runs, where JAX was told to or else in the user's cache folder."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "upo-jax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # a read-only or missing home costs only time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _one_line(kind: str, message: object) -> None:
    click.echo(f"upo: {kind}: {' '.join(str(message).split())}", err=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake is one line and a non-zero exit."""
    _cache_kernels()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _one_line("warning", message)
        try:
            status = upo.main(arguments, "upo", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            status = error.exit_code
        except click.ClickException as error:
            _one_line("error", error.format_message())
            status = error.exit_code
        except UpoError as error:
            _one_line("error", error)
            status = 1
        except click.Abort:
            status = INTERRUPTED_STATUS
    sys.exit(status or 0)
