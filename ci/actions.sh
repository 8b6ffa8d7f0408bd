#!/bin/sh
# Checks the workflows and the GitHub action with actionlint, and their scripts with shellcheck. $1 is a Python with PyYAML.
set -eu
tools=$PWD/target/action-tools
PATH=$PATH:$tools/bin
if ! command -v actionlint >/dev/null || ! command -v shellcheck >/dev/null; then
    if command -v micromamba >/dev/null; then
        micromamba create --quiet --yes --prefix "$tools" --channel conda-forge actionlint shellcheck
    elif [ "${CI:-}" = true ]; then
        GOBIN=$tools/bin go install github.com/rhysd/actionlint/cmd/actionlint@v1.7.7
    else
        echo "SKIPPED the check of the GitHub action: install actionlint and shellcheck"
        exit
    fi
fi
shellcheck ci/github/*.sh
workflow=$("$1" -B ci/action_as_workflow.py)
printf '%s\n' "$workflow" | actionlint -stdin-filename .github/workflows/test.yml -
actionlint .github/workflows/*.yml
