"""Numbered files, so that a process that is started again never writes over what it wrote before."""

import re
from pathlib import Path

from jtr.errors import InputError


def claim_run(folder: Path, name: str, suffix: str) -> str:
    """Create `folder/name-NNN` + `suffix`, empty, with a number above any there; return its path less the suffix."""
    pattern = re.compile(re.escape(name) + r"-([0-9]+)\.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        number = max((int(match[1]) for path in folder.iterdir() if (match := pattern.match(path.name))), default=0)
        while True:
            number += 1
            stem = f"{folder / name}-{number:03d}"
            if _create(stem + suffix):
                return stem
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write in the folder {folder} ({reason}); choose another --out") from None


def _create(path: str) -> bool:
    try:
        Path(path).touch(exist_ok=False)
    except FileExistsError:  # another process was quicker
        return False
    return True
