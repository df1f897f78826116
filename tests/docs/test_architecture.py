"""What docs/contributing.md says of the code is true."""

import re
import sys
from pathlib import Path

import numpy as np

import jkoop

from ..support import noise

PACKAGE = Path(jkoop.__file__).parent


def test_a_sample_passes_the_functions_in_the_order_given():
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")
    account = re.findall(r"^\| \**`(\w+)`\** \| `(\S+\.py)` \|", page, re.MULTILINE)
    stops, passed = [(name, str(PACKAGE / path)) for name, path in account], []

    def note(frame, event, _):
        if event == "call" and (stop := (frame.f_code.co_qualname, frame.f_code.co_filename)) in stops:
            passed.append(stop)

    sys.setprofile(note)
    try:
        jkoop.fit(np.cos(0.3 * np.arange(2000)) + 0.1 * noise(2000, 0), 0.1, delays=100, rank=2)
    finally:
        sys.setprofile(None)
    assert len(stops) > 8 and passed == stops


def test_only_numerics_asks_which_back_end_is_running():
    asking = [path for path in PACKAGE.rglob("*.py") if re.search(r"\bon_numpy\b", path.read_text("utf-8"))]
    assert {path.parent.name for path in asking} == {"_numerics"}
