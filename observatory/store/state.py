"""What the running observatory must still know after a restart, as one JSON document for each subject."""

from typing import Any

from sqlalchemy import ColumnElement, delete, insert, select

from observatory.store.schema import state
from observatory.store.session import Session


def begins_with(column: ColumnElement[str], prefix: str) -> ColumnElement[bool]:
    """Return the SQL condition that `column` begins with `prefix`, which must end in a slash."""
    # A range lets the index serve, as LIKE would not. In ASCII, a zero follows the slash.
    return (column >= prefix) & (column < f"{prefix[:-1]}0")


def delete_state(session: Session, subject: str) -> None:
    """Delete the document of `subject`, if there is one."""
    session.connection.execute(delete(state).where(state.c.subject == subject))


def put_state(session: Session, subject: str, document: dict[str, Any]) -> None:
    """Store `document` under `subject`, in place of any earlier one."""
    delete_state(session, subject)
    session.connection.execute(insert(state), {"subject": subject, "document": document})


def get_state(session: Session, subject: str) -> dict[str, Any]:
    """Return the document of `subject`, which is empty if there is none."""
    return session.connection.scalar(select(state.c.document).where(state.c.subject == subject)) or {}


def get_states(session: Session, prefix: str) -> dict[str, dict[str, Any]]:
    """Return the documents whose subjects begin with `prefix` and its final slash, by the rest of the subject."""
    rows = session.connection.execute(select(state).where(begins_with(state.c.subject, prefix)))
    return {row.subject.removeprefix(prefix): row.document for row in rows}
