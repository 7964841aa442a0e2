"""Checks, tests and times a real GPU, and writes one report. A step that fails stops no other."""

import platform
import subprocess
import sys
from pathlib import Path

STEPS = {
    "doctor": ["gpu_nlm", "doctor", "--require", "cuda"],
    "tests": ["pytest", "-q", "--require-gpu", "--tb=short"],
    "speed": ["benchmarks.gpu_speed"],
    "packages": ["pip", "list", "--disable-pip-version-check"],
}


def run(arguments: list[str]) -> tuple[bool, str]:
    """Whether it passed, and all that it printed, which is shown as it comes."""
    command, lines = [sys.executable, "-m", *arguments], []
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as step:
        for line in step.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    return step.returncode == 0, "".join(lines)


def main(report: Path) -> None:
    outcomes = {name: run(arguments) for name, arguments in STEPS.items()}
    summary = [f"{name}: {'passed' if ok else 'FAILED'}" for name, (ok, _) in outcomes.items()]
    sections = [f"\n== {name} ==\n{printed}" for name, (_, printed) in outcomes.items()]
    text = "\n".join([platform.platform(), *summary, *sections])
    report.write_text(text.replace(str(Path.home()), "~"))
    print(*summary, f"Please send us {report}.", sep="\n")
    sys.exit(0 if all(ok for ok, _ in outcomes.values()) else 1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
