"""Run every benchmark, those named, or the short form: python -m benchmarks [NAME ... | --short]."""

import subprocess
import sys
from pathlib import Path

# The headline figures, with each one's arguments.
SHORT = [
    ["peers", "sick_sicker"],
    ["samplers", "amis"],
    ["small"],
    ["large", "headline", "cost"],
    ["kernels"],
    ["stochastic", "accuracy"],
    ["r_models"],
    ["false_confidence", "amis", "2"],
]


def main(names: list[str]) -> int:
    paths = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    scripts = [path.stem for path in paths if "def main(" in path.read_text(encoding="utf-8")]
    if unknown := set(names) - {*scripts, "--short"}:
        print(f"No benchmark is called {', '.join(sorted(unknown))}. Choose from {', '.join(scripts)}, or --short.")
        return 2
    failed = 0
    for name, *arguments in SHORT if "--short" in names else [[name] for name in names or scripts]:
        print(f"\n## {name}", flush=True)
        failed += subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=False).returncode != 0
    return int(failed > 0)


sys.exit(main(sys.argv[1:]))
