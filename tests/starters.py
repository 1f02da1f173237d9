"""`python -m tests.starters` writes the examples into the form's starters. A test holds the two together."""

import json
from pathlib import Path

from raretail.spec_files import read_spec
from raretail_engine.spec.writing import as_document

ROOT = Path(__file__).parents[1]
FILE = ROOT / "service" / "raretail_service" / "pages" / "starters.json"


def starters():
    specs = {file.stem: read_spec(file) for file in sorted((ROOT / "examples").glob("*.toml"))}
    lines = [f"{json.dumps(name)}: {json.dumps(as_document(spec))}" for name, spec in specs.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    FILE.write_text(starters())
