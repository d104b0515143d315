"""The `upo` command. Results go to standard output; progress, warnings and errors to standard error."""

import errno
import glob
import io
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import click
import jax

from upo_jax.cli import average, check, fit, plot, results, scan, searches, sweep
from upo_jax.cli.output import INTERRUPTED_STATUS
from upo_jax.errors import UpoError
from upo_jax.version import __version__

_UNREADABLE_KERNEL = r"Error reading persistent compilation cache entry for '([^'/]+)'"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="upo-jax")
def upo() -> None:
    """Find the unstable periodic orbits of chaotic maps and flows.

    SYSTEM is a built-in name (see `upo systems`); file.py:name, for a upo.Map or upo.Flow in that file; or a .json
    file from `upo fit`.
    """


for command in (
    searches.search,
    sweep.sweep,
    scan.scan,
    searches.refine,
    searches.prove,
    fit.fit,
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


def _warn(message: object, *_: object, **__: object) -> None:
    """Show a warning. JAX would never replace a kernel that it cannot read, so remove that one instead."""
    if match := re.match(_UNREADABLE_KERNEL, str(message)):
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(match[1])}-*"):
            with suppress(OSError):
                path.unlink()
    else:
        _one_line("warning", message)


def _unwritten(error: OSError) -> None:
    """Say that standard output has failed, and spare Python's last flush from failing too."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    _one_line("error", f"Cannot write the output: {error.strerror}. Free some space, or send it elsewhere.")


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake is one line and a non-zero exit."""
    _cache_kernels()
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _warn
        warnings.filterwarnings("always", _UNREADABLE_KERNEL)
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
        except OSError as error:
            if error.errno not in _FULL or error.filename:
                raise
            _unwritten(error)
            status = 1
        except click.Abort:
            status = INTERRUPTED_STATUS
    sys.exit(status or 0)
