name: crackbox
description: Run a step so that it reaches only the hosts you named, and never sees its secrets
inputs:
  run:
    description: The bash script to confine
    required: true
  policy:
    description: The policy file
    default: crackbox.toml
  report:
    description: Where to write the report, which is also added to the job's summary
    default: crackbox-report.md
  fail-on-deny:
    description: Whether a step that passed but was blocked fails
    default: "true"
runs:
  using: composite
  steps:
    - name: Install crackbox
      shell: bash
      run: |
        command -v crackbox || cargo install --locked --bin crackbox --path "$GITHUB_ACTION_PATH/../../cli"
        # Ubuntu 24.04 forbids user namespaces. Only a machine that is thrown away is changed.
        if [ "${RUNNER_ENVIRONMENT:-}" = github-hosted ]; then
          sudo sysctl -qew kernel.apparmor_restrict_unprivileged_userns=0
        fi
    - name: Run confined
      shell: bash
      env:
        CRACKBOX_SCRIPT: ${{ inputs.run }}
        CRACKBOX_POLICY: ${{ inputs.policy }}
        CRACKBOX_REPORT: ${{ inputs.report }}
        CRACKBOX_STRICT: ${{ inputs.fail-on-deny }}
      run: |
        flags=(--policy "$CRACKBOX_POLICY" --report "$CRACKBOX_REPORT")
        [ "${CRACKBOX_STRICT,,}" = false ] || flags+=(--fail-on-deny)
        # The runner obeys lines such as ::add-mask:: in a step's output, unless it is told not to.
        pause=$(od -An -N16 -tx1 /dev/urandom | tr -d ' ')
        echo "::stop-commands::$pause"
        trap 'echo "::$pause::"' EXIT
        crackbox run "${flags[@]}" -- bash -eo pipefail -c "$CRACKBOX_SCRIPT"
