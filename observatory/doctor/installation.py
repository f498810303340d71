"""The check of Ravenwatch's own installation, which must pass before the other checks can even be imported."""

from observatory.doctor.finding import Finding
from observatory.doctor.import_clashes import find_import_clashes

_FIX = "install Ravenwatch into an environment of its own, such as a new one from `python -m venv`"
# A new environment does not help against a file that is put on the path from outside it.
_FIX_FOR_LOOSE_FILE = f"{_FIX}, and keep that file off PYTHONPATH"


def check_imports() -> list[Finding]:
    """One finding for each import package whose name something else claims, or a single one if there is none.

    It is a fault if the other's code may run in place of Ravenwatch's, and otherwise a warning.
    """
    findings = []
    for clash in find_import_clashes():
        fix = _FIX if clash.providers else _FIX_FOR_LOOSE_FILE
        findings.append(Finding("imports", "fault" if clash.breaks_ravenwatch else "warning", clash.describe(), fix))
    return findings or [Finding("imports", "ok", "nothing else claims the names of Ravenwatch's packages")]
