"""The command line. Each module of `commands` with a `command` function is one command."""

import atexit
import gc
import importlib
import io
import logging
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Annotated

import typer

from structmdp.cli import commands
from structmdp.cli.activity import activity
from structmdp.cli.watchdog import watched

_FIRST = (
    "solve",
    "check",
    "prove",
    "recheck",
    "formula",
    "index",
    "bound",
    "compare",
    "sweep",
    "report",
    "export",
    "models",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(importlib.import_module("structmdp").__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Solve finite Markov decision processes, and check what is claimed about them."""


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    names = {module.name for module in pkgutil.iter_modules(commands.__path__)}
    for name in [name for name in _FIRST if name in names] + sorted(names - set(_FIRST)):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        if hasattr(module, "command"):
            app.command(name.replace("_", "-"))(module.command)
    return app


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


class _Once(logging.Handler):
    """Says the first message, and no other."""

    def emit(self, record: logging.LogRecord) -> None:
        self.setLevel(logging.CRITICAL)
        print(record.getMessage(), file=sys.stderr)


@contextmanager
def _attended(line: Sequence[str]) -> Iterator[None]:
    """Whatever the command does, it shows that it runs, and it stops on Ctrl-C."""
    with ExitStack() as stack:
        if line and "--mpi" not in line:  # ranks have their launcher
            if sys.stderr.isatty():
                stack.enter_context(activity.shown())
                (compiling := logging.getLogger("structmdp.compiling")).setLevel(logging.INFO)
                compiling.addHandler(_Once())
            # A shell starts a background job with Ctrl-C ignored.
            if os.name == "posix" and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.enter_context(watched())
        yield


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit 0 when done, 1 when not converged or surprised, 2 on bad input."""
    if arguments is None:  # this process is ours
        # Imports make many objects and no garbage; collecting it, at exit too, slows start-up.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # one that lacks a symbol still gets its answer
            stream.reconfigure(errors="backslashreplace")
    line = sys.argv[1:] if arguments is None else []
    with warnings.catch_warnings(), _attended(line):
        warnings.showwarning = _show_warning
        try:
            _app()(arguments, prog_name="structmdp")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except MemoryError:
            print("Error: out of memory. Make the model smaller.", file=sys.stderr)
            sys.exit(2)
        except ValueError as error:
            if not isinstance(error, importlib.import_module("mdp_core.runtime.errors").InputError):
                raise
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
