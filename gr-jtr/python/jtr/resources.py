"""Where the folders that ship with the package are."""

from pathlib import Path


def shipped_folder(name: str) -> Path:
    """Return `flowgraphs`, `hw_profiles` or `gr-jtr/grc`, from the wheel or from the checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_data" / name
    return installed if installed.is_dir() else package.parents[2] / name
