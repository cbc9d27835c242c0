"""What `record.py` wrote about commit 28deedf."""

import json
from pathlib import Path

HERE = Path(__file__).parent
RELEASE = HERE / "28deedf"


def recorded(section):
    entries = json.loads((RELEASE / "interface.json").read_text())
    return {
        key.removeprefix(f"{section} "): value
        for key, value in entries.items()
        if key.startswith(f"{section} ")
    }
