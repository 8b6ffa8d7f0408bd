"""`SERVICE FOLDER SCRIPT [INPUT=VALUE…]` runs our GitHub action or GitLab job round SCRIPT, as that service's runner would.

For GitHub, the runner's files and its cache are kept in `$RUNNER_ROOT`, and the action's outputs are printed.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

SERVICE, FOLDER, SCRIPT = sys.argv[1], Path(sys.argv[2]), sys.argv[3]


def run(script, variables, folder=None):
    return subprocess.run(["bash", "-eo", "pipefail", "-c", script], env=os.environ | variables, cwd=folder).returncode


def read_outputs(path):
    outputs, lines = {}, iter(path.read_text().split("\n"))
    for line in filter(None, lines):
        name, mark, rest = re.split("(=|<<)", line, maxsplit=1)
        outputs[name] = rest if mark == "=" else "\n".join(iter(lines.__next__, rest))
    return outputs


def use_cache(action, entry, path):
    if action == "actions/cache/save@v4":
        shutil.copy(path, entry)
        return {}
    assert action == "actions/cache/restore@v4"
    if entry.exists():
        path.parent.mkdir(parents=True)
        shutil.copy(entry, path)
    return {"cache-hit": "true" if entry.exists() else ""}


def github():
    root = Path(os.environ["RUNNER_ROOT"])
    temp = Path(tempfile.mkdtemp(dir=root))
    action = yaml.safe_load((FOLDER / "github/action.yml").read_text())
    context = {"runner.temp": str(temp), "github.action_path": str(FOLDER / "github"), "github.token": "the-jobs-token"}

    def fill(text):
        return re.sub(r"\${{ (\S+) }}", lambda found: context.get(found[1], ""), text)

    def holds(condition):
        name, value = re.fullmatch(r"(\S+) != '(.*)'", condition).groups()
        return context.get(name, "") != value

    given = dict(argument.split("=", 1) for argument in sys.argv[4:]) | {"run": SCRIPT}
    for name, about in action["inputs"].items():
        context[f"inputs.{name}"] = given.get(name, fill(about.get("default", "")))
    files = {f"GITHUB_{name}": root / name.lower() for name in ["ENV", "OUTPUT", "PATH", "STEP_SUMMARY"]}
    known = {"GITHUB_ACTION_PATH": FOLDER / "github", "GITHUB_WORKSPACE": Path.cwd(), "RUNNER_TEMP": temp} | files
    for step in action["runs"]["steps"]:
        if "if" in step and not all(map(holds, step["if"].split(" && "))):
            continue
        if "uses" in step:
            outputs = use_cache(step["uses"], root / fill(step["with"]["key"]), Path(fill(step["with"]["path"])))
        else:
            assert "${{" not in step["run"], "an input would be read as code"
            for path in files.values():
                path.write_text("")
            variables = {name: fill(str(text)) for name, text in (known | step["env"]).items()}
            if status := run(step["run"], variables, fill(step.get("working-directory", "."))):
                return status
            outputs = read_outputs(files["GITHUB_OUTPUT"])
        context |= {f"steps.{step.get('id')}.outputs.{name}": value for name, value in outputs.items()}
    print("outputs:", json.dumps(outputs))
    return 0


def gitlab():
    job = yaml.safe_load((FOLDER / "gitlab.yml").read_text())[".crackbox"]
    return run("\n".join(job["script"]), job["variables"] | {"CRACKBOX_SCRIPT": SCRIPT})


sys.exit({"github": github, "gitlab": gitlab}[SERVICE]())
