import argparse
import importlib
import json
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from . import PAPER, STUDIES


def write(name, folder, quick):
    figure, numbers = importlib.import_module(f"experiments.{name}").run(quick)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    plt.close(figure)
    text = json.dumps(numbers, indent=1, default=lambda value: np.asarray(value).tolist())
    (folder / f"{name}.json").write_text(text + "\n")
    return json.loads(text)


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Write figures and numbers.")
    parser.add_argument("names", nargs="*", help=f"by default {', '.join(PAPER)}; also {', '.join(STUDIES)}")
    parser.add_argument("--quick", action="store_true", help="a small form, as the tests run")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*PAPER, *STUDIES}:
        parser.error(f"there is no experiment {unknown.pop()!r}; see --help")
    plt.switch_backend("Agg")
    for name in arguments.names or PAPER:
        start = time.perf_counter()
        write(name, arguments.out, arguments.quick)
        print(f"{arguments.out / name}.png and .json, in {time.perf_counter() - start:.0f} s", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
