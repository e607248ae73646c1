"""Redraws each picture in the manual from the example that makes a chart of its name."""

import contextlib
import re
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent

for page in sorted(HERE.glob("*.md")):
    text, made = page.read_text(), {}
    if names := re.findall(r"\(pictures/(\w+)\.svg\)", text):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), made)
    for name in names:
        made[name].save(HERE / "pictures" / f"{name}.svg")
