"""`SERVICE FOLDER SCRIPT` runs the steps of our GitHub action or GitLab job round SCRIPT, as that service's runner would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import yaml

SERVICE, FOLDER, SCRIPT = sys.argv[1], Path(sys.argv[2]), sys.argv[3]


def github():
    action = yaml.safe_load((FOLDER / "github/action.yml").read_text())
    inputs = {name: about.get("default") for name, about in action["inputs"].items()} | {"run": SCRIPT}
    for step in action["runs"]["steps"]:
        assert "${{" not in step["run"], "an input would be read as code"
        given = {
            name: inputs[re.fullmatch(r"\${{ inputs\.(.+) }}", text)[1]] for name, text in step.get("env", {}).items()
        }
        yield step["run"], given | {"GITHUB_ACTION_PATH": str(FOLDER / "github"), "GITHUB_STEP_SUMMARY": "step.md"}


def gitlab():
    job = yaml.safe_load((FOLDER / "gitlab.yml").read_text())[".crackbox"]
    yield "\n".join(job["script"]), job["variables"] | {"CRACKBOX_SCRIPT": SCRIPT}


for script, variables in {"github": github, "gitlab": gitlab}[SERVICE]():
    if status := subprocess.run(["bash", "-eo", "pipefail", "-c", script], env=os.environ | variables).returncode:
        sys.exit(status)
