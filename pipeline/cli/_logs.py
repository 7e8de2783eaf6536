"""Logs on standard error: readable on a terminal, a JSON object a line otherwise."""

import logging
import os
import sys
from typing import Any

import structlog
from structlog.typing import EventDict


def configure_logs(level: int = logging.INFO) -> None:
    """Send structlog's events and the standard library's through one renderer."""
    shared: list[Any] = [structlog.processors.add_log_level, structlog.processors.TimeStamper("iso")]
    renderers: list[Any] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    if sys.stderr.isatty():
        console = structlog.dev.ConsoleRenderer(
            colors=not os.environ.get("NO_COLOR"),
            # The richer formatters show local variables, and those hold passwords.
            exception_formatter=structlog.dev.plain_traceback,
        )
        renderers = [_without_control_characters, console]
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=shared,
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *renderers],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("pipeline").setLevel(level)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # Its failures are raised, and reported once.
    structlog.configure(
        processors=[*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )


def _without_control_characters(_logger: object, _method: str, event: EventDict) -> EventDict:
    """Text from outside must not move the cursor or start a line of its own."""
    return {
        name: repr(value)[1:-1] if isinstance(value, str) and not value.isprintable() else value
        for name, value in event.items()
    }
