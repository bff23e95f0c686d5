"""Public instances that no package holds. They are read from the folder that BLOCKOPT_DATA names."""

import os
from pathlib import Path

SOURCES = {
    "smps": "the GitHub repositories Argonne-National-Laboratory/DSP and N-Wouda/SMPS",
    "dec": "the GitHub repository scipopt/gcg",
    "gap": "the GitHub repository fontanf/generalizedassignmentsolver",
    "hydro": "the GitHub repository lingquant/msppy",
}


def public_file(collection, name):
    """The path of the file `name` in one of the collections of `SOURCES`."""
    path = Path(os.environ.get("BLOCKOPT_DATA", "."), collection, name).expanduser()
    if not path.is_file():
        raise SystemExit(
            f"{path} is missing. Get {name} and its companion files from {SOURCES[collection]}. "
            f"Put them, uncompressed, into FOLDER/{collection}, and set BLOCKOPT_DATA=FOLDER."
        )
    return path
