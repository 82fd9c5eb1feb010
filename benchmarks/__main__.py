"""`python -m benchmarks [TOPIC...]`: measure, and print each figure beside its target."""

import importlib
import os
import pkgutil
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from jtr.cli.terminal import console, table


def main() -> None:
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    for topic in sys.argv[1:] or [name for name in modules if name not in ("__main__", "figure")]:
        rows = []
        for figure in importlib.import_module(f"benchmarks.{topic}").run():
            bounds = (("≥", figure.at_least), ("≤", figure.at_most))
            target = " ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
            verdict = ("met" if figure.met else "MISSED") if target else ""
            rows.append((figure.work, f"{figure.value:.3g} {figure.unit}", target, verdict, figure.detail))
        console().print(table(topic, ("work", "measured", "target", "", "detail"), rows, left=(0, 1, 4)))


if __name__ == "__main__":
    main()
