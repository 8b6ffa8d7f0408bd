"""Prints a workflow that has the GitHub action's steps, since actionlint checks the steps of workflows alone."""

from pathlib import Path

import yaml

action = yaml.safe_load((Path(__file__).parent / "github/action.yml").read_text())
workflow = {
    "on": {"workflow_call": {"inputs": {name: {"type": "string"} for name in action["inputs"]}}},
    "jobs": {
        "its-steps": {
            "runs-on": "ubuntu-24.04",
            "outputs": {name: output["value"] for name, output in action["outputs"].items()},
            "steps": action["runs"]["steps"],
        },
        # This makes actionlint read the rest of the action's file.
        "a-use": {"runs-on": "ubuntu-24.04", "steps": [{"uses": "./ci/github", "with": {"run": "true"}}]},
    },
}
print(yaml.safe_dump(workflow))
