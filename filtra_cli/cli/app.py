"""The `filtra` command: its subcommands, and the one place where errors become messages."""

import functools
import io
import os
import sys
import warnings
from collections.abc import Callable
from inspect import Parameter, signature
from typing import Annotated, Any

import typer

from filtra_cli.cli import (
    bench,
    check,
    evaluate,
    export,
    inspect,
    output,
    predict,
    presets,
    report,
    sweep,
    train,
    visualize,
)
from filtra_cli.config import trust
from filtra_cli.errors import FiltraError, Interrupted, first_line
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.version import __version__

# These warn of flaws in files that we either read well or refuse.
_READER_MODULES = r"(PIL|astropy|h5py|imagecodecs|nibabel|pydicom|tifffile|zarr|filtra_cli\.io)\b"

_TrustCode = Annotated[bool, typer.Option("--trust-code", help="Run the Python code that a run names as its network.")]


def _with_trust_flag(command: Callable[..., None]) -> Callable[..., None]:
    """The command with `--trust-code` as its last flag. Without this wrapper, a command can import no user's code."""

    @functools.wraps(command)
    def run(*, trust_code: bool, **flags: Any) -> None:
        with trust.scope(trust_code):
            command(**flags)

    own_signature = signature(command)
    flag = Parameter("trust_code", Parameter.KEYWORD_ONLY, default=False, annotation=_TrustCode)
    parameters = [*own_signature.parameters.values(), flag]
    run.__signature__ = own_signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = command.__annotations__ | {"trust_code": _TrustCode}
    return run


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("inspect")(inspect.inspect)
app.command("train", cls=train.Grouped)(_with_trust_flag(train.train))
app.command("sweep", cls=train.Grouped)(_with_trust_flag(sweep.sweep))
app.command("eval")(_with_trust_flag(evaluate.evaluate))
app.command("predict")(_with_trust_flag(predict.predict))
app.command("check-equivariance")(_with_trust_flag(check.check))
app.command("export")(_with_trust_flag(export.export))
app.command("visualize-filters")(_with_trust_flag(visualize.visualize))
app.command("presets")(presets.presets)
app.command("report")(report.report)
app.command("bench")(_with_trust_flag(bench.bench))


def _show_version(requested: bool) -> None:
    if requested:
        print(f"filtra {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Train, evaluate, check, export and draw rotation- and flip-equivariant CNNs.

    Start with: filtra train --preset quickstart
    """


def _explain(error: Exception) -> tuple[str, int]:
    """The message for the user, and the exit status."""
    if isinstance(error, FiltraError):
        return str(error), error.status
    text = str(error).lower()
    if isinstance(error, MemoryError) or "out of memory" in text or "can't allocate memory" in text:
        return "Out of memory. Try a smaller --batch-size, smaller images or a narrower model.width.", 1
    if isinstance(error, OSError):
        cause = error.strerror or error
        return (f"{cause}: {error.filename}." if error.filename else f"{cause}."), 1
    return f"{type(error).__name__}: {first_line(error)}\nThis may be a bug. FILTRA_DEBUG=1 shows where.", 1


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.filterwarnings("ignore", module=_READER_MODULES)
    keep_freed_memory()
    try:
        app(prog_name="filtra")
    except Exception as error:
        if os.environ.get("FILTRA_DEBUG"):
            raise
        message, status = _explain(error)
        if isinstance(error, Interrupted):
            output.note(message, "yellow")
        else:
            output.note(f"Error: {message}", "red")
        sys.exit(status)
