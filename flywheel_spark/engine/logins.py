"""Whether other people use this machine. Any of them could reach Sail's port, which asks for no password."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

_FIRST_PERSON = 1000
_SERVICES = range(60_001, 65_536)
"""Linux keeps the lower ids and these for services, and for `nobody`."""


def others_logged_in() -> bool:
    """By their terminals, and by their processes: a notebook server's users have no terminal."""
    if os.name != "posix":
        return False
    people = _at_terminals() | {user for user in _with_processes() if _is_person(user)}
    trusted = {0, os.getuid()}  # root can read everything anyway
    return bool(people - trusted)


def _is_person(user: int) -> bool:
    return user >= _FIRST_PERSON and user not in _SERVICES


def _with_processes() -> set[int]:
    """Where /proc hides others' processes, /run/user still has a folder for each login."""
    users = set()
    for entry in (*Path("/proc").glob("[0-9]*"), *Path("/run/user").glob("[0-9]*")):
        with suppress(OSError):  # it has ended
            users.add(entry.stat().st_uid)
    return users


def _at_terminals() -> set[int]:
    import pwd

    try:
        listed = subprocess.run(["who"], capture_output=True, text=True, errors="replace", check=False).stdout
    except OSError:
        return set()
    users = set()
    for line in listed.splitlines():
        with suppress(KeyError):
            users.add(pwd.getpwnam(line.partition(" ")[0]).pw_uid)
    return users
