"""What a user is told: an object's summary in a notebook, and how far a set-up has come."""

import html
import logging
from collections.abc import Mapping

STAGE_LOG = logging.getLogger("dnaspde.setup")


def note_stage(stage: str) -> None:
    """Say what a set-up starts on, such as "factorising". The command line shows a slow one's."""
    STAGE_LOG.debug("%s", stage)


def html_table(title: str, lines: Mapping[str, str]) -> str:
    """Return a table with a row for each label and its text."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in lines.items()
    )
    return f'<table><tr><th {left} colspan="2">{html.escape(title)}</th></tr>{rows}</table>'
