"""Print the package's requirements, or those of the named extras, each pinned at its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
lines = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]] or project["dependencies"]
print(*(line.replace(">=", "==") for line in lines))
