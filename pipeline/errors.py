"""The two failures a command reports as one message, without a traceback."""


class UsageError(Exception):
    """Bad arguments or settings (exit 2). The message names the cause and the fix."""


class RunError(Exception):
    """A failure at run time (exit 1). The message names the cause and the fix."""
