"""Run every benchmark, or those named: python -m benchmarks [NAME ...]. Each prints its own tables."""

import subprocess
import sys
from pathlib import Path

# These come first, since they hold the headline figures.
FIRST = ["peers", "samplers", "scaling"]


def main(names: list[str]) -> int:
    scripts = [path.stem for path in sorted(Path(__file__).parent.glob("[a-z]*.py")) if "def main(" in path.read_text()]
    if unknown := set(names) - set(scripts):
        print(f"No benchmark is called {', '.join(sorted(unknown))}. Choose from {', '.join(scripts)}.")
        return 2
    failed = 0
    for name in names or dict.fromkeys([*FIRST, *scripts]):
        print(f"\n## {name}", flush=True)
        failed += subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode != 0
    return int(failed > 0)


sys.exit(main(sys.argv[1:]))
