"""Print the lower `bounds` of the dependencies as exact pins, or the newest `python` here."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path


def bounds() -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["io"]
    return [requirement.replace(">=", "==") for requirement in declared]


def python() -> list[str]:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/3.*/bin")]
    found = {sys.version_info[:3]: sys.executable}
    for path in (path for folder in folders for path in folder.glob("python3.[1-9][0-9]")):
        ask = [path, "-c", "import ensurepip, sys; print(*sys.version_info[:3])"]
        if (answer := subprocess.run(ask, capture_output=True, text=True)).returncode == 0:
            found[tuple(map(int, answer.stdout.split()))] = str(path)
    return [found[max(found)]]


if __name__ == "__main__":
    print(*{"bounds": bounds, "python": python}[sys.argv[1]](), sep="\n")
