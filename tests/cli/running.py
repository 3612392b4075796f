"""Running the command in this process."""

import contextlib
import io

from torch_isvd._cli import main


def run(*words):
    """The exit status, and what was printed to standard output and to standard error."""
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), errors.getvalue()


def error_of(*words):
    """The one line with which the command fails."""
    status, _, errors = run(*words)
    (line,) = [line for line in errors.splitlines() if line.startswith("torch-isvd")]
    assert status == 1
    assert errors.endswith(f"{line}\n")
    return line
