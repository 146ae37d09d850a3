"""The last release, from the repository's history."""

import subprocess

from e2e.localcluster.tools import ROOT

COMMIT = "cba0cf302d847262939dc09c8a723c6fa8b00cb5"


def unpack(folder):
    """Its tree, or None in a clone that lacks the commit."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True)
    if archive.returncode:
        return None
    folder.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
