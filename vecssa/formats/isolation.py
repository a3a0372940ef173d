"""Running the parts of libSBML and libAntimony that can crash, in a process other than the user's."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path
from types import ModuleType

from vecssa.errors import ModelError

PATIENCE = 120  # seconds
_REFUSED = 3

_FRAME = """
import sys
sys.path.append(sys.argv[1])
import {package}
text = sys.stdin.read()
{script}
sys.stdout.write(result or complaint)
sys.exit(0 if result else {refused})
"""


def convert_apart(package: ModuleType, script: str, text: str, failure: str) -> str:
    """Run `script`, which turns `text` into a `result` or a `complaint`. `failure` opens any error."""
    program = _FRAME.format(package=package.__name__, script=script, refused=_REFUSED)
    folder = Path(str(package.__file__)).parent.parent
    command = [sys.executable, "-I", "-X", "utf8", "-c", program, str(folder)]
    try:
        done = subprocess.run(command, input=text.encode(), capture_output=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        raise ModelError(f"{package.__name__} did not finish reading the model in {PATIENCE} s.") from None
    output = done.stdout.decode(errors="replace")
    if done.returncode == 0:
        return output
    if done.returncode == _REFUSED:
        raise ModelError(f"{failure} {' '.join(output.split())[:700]}")
    last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    raise ModelError(
        f"{package.__name__} crashed on this model (status {done.returncode}). {last_words}".strip()
    )
