"""The entry point of the `mixjax` command, which turns errors into messages and exit codes."""

import io
import sys
import warnings
from collections.abc import Sequence

from mixjax.cli.arguments import build_parser
from mixjax.cli.terminal import say, show
from mixjax.errors import ConvergenceWarning, InputError, MeaningWarning, MissingExtraError, NewDataWarning

DONE = 0
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = build_parser().parse_args(argv)
        # These are slow to import, and --help needs neither.
        from mixjax.cli.commands import COMMANDS
        from mixjax.runtime.progress import showing

        with warnings.catch_warnings(), showing(not options.quiet):
            for printed_with_the_fit in (ConvergenceWarning, MeaningWarning):
                warnings.simplefilter("ignore", printed_with_the_fit)
            warnings.simplefilter("default", NewDataWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"mixjax: warning: {message}")
            return DONE if COMMANDS[options.command](options) else NOT_CONVERGED
    except SystemExit as stop:
        show("")  # flush argparse's help now, since a closed pipe would otherwise raise at exit
        return BAD_INPUT if stop.code else DONE
    except (InputError, MissingExtraError, OSError) as error:
        say(f"mixjax: error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("mixjax: interrupted")
        return INTERRUPTED
