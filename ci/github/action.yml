name: crackbox
description: Run a step so that it reaches only the hosts you named, and never sees its secrets
inputs:
  run:
    description: The bash script to confine
    required: true
  policy:
    description: The policy file
    default: crackbox.toml
  policy-ref:
    description: The branch, tag or commit to take the policy from, such as a pull request's base; by default the checkout
    default: ""
  token:
    description: The token that fetches policy-ref; the script does not get it
    default: ${{ github.token }}
  report:
    description: Where to write the report, which is also added to the job's summary
    default: crackbox-report.md
  fail-on-deny:
    description: Whether a step that passed but was blocked fails
    default: "true"
  url:
    description: Where to download crackbox, as the program or as the tarball of `make dist`; by default it is built
    default: ""
  sha256:
    description: The checksum of that download
    default: ""
outputs:
  values:
    description: What the script wrote to GITHUB_OUTPUT, as a JSON object
    value: ${{ toJSON(steps.confined.outputs) }}
runs:
  using: composite
  # Until the last step, nothing runs in the checkout, whose files would steer rustup, cargo and git.
  steps:
    - name: Find or download crackbox
      id: program
      shell: bash
      working-directory: ${{ runner.temp }}
      env:
        CRACKBOX_URL: ${{ inputs.url }}
        CRACKBOX_SHA256: ${{ inputs.sha256 }}
      run: bash "$GITHUB_ACTION_PATH/find-program.sh"
    - name: Look for an earlier build
      id: earlier
      if: steps.program.outputs.key != ''
      uses: actions/cache/restore@v4
      with:
        key: ${{ steps.program.outputs.key }}
        path: ${{ steps.program.outputs.path }}
    - name: Build crackbox
      if: steps.program.outputs.key != '' && steps.earlier.outputs.cache-hit != 'true'
      shell: bash
      working-directory: ${{ github.action_path }}
      env:
        CRACKBOX_PROGRAM: ${{ steps.program.outputs.path }}
      run: |
        cargo install --locked --bin crackbox --path ../../cli --root "${CRACKBOX_PROGRAM%/bin/crackbox}" \
          --target-dir "$RUNNER_TEMP/crackbox-build"
    # It is saved now, and not when the job ends, so that no code of the project has run yet.
    - name: Keep the build
      if: steps.program.outputs.key != '' && steps.earlier.outputs.cache-hit != 'true'
      uses: actions/cache/save@v4
      with:
        key: ${{ steps.program.outputs.key }}
        path: ${{ steps.program.outputs.path }}
    - name: Fetch the policy
      id: policy
      if: inputs.policy-ref != ''
      shell: bash
      working-directory: ${{ runner.temp }}
      env:
        CRACKBOX_REF: ${{ inputs.policy-ref }}
        CRACKBOX_TOKEN: ${{ inputs.token }}
      run: bash "$GITHUB_ACTION_PATH/fetch-policy.sh"
    - name: Run confined
      id: confined
      shell: bash
      env:
        CRACKBOX_PROGRAM: ${{ steps.program.outputs.path }}
        CRACKBOX_SCRIPT: ${{ inputs.run }}
        CRACKBOX_POLICY: ${{ inputs.policy }}
        CRACKBOX_COPY: ${{ steps.policy.outputs.folder }}
        CRACKBOX_REPORT: ${{ inputs.report }}
        CRACKBOX_STRICT: ${{ inputs.fail-on-deny }}
      run: |
        # Ubuntu 24.04 forbids user namespaces. Only a machine that is thrown away is changed.
        if [ "${RUNNER_ENVIRONMENT:-}" = github-hosted ]; then
          sudo sysctl -qew kernel.apparmor_restrict_unprivileged_userns=0
        fi
        # Later steps run git, and so would run a hook that the script left.
        flags=(--protect --report "$CRACKBOX_REPORT" --env RUNNER_TEMP=/tmp)
        if [ -n "$CRACKBOX_COPY" ]; then
          flags+=(--policy "$CRACKBOX_COPY/$CRACKBOX_POLICY" --policy-copy "$CRACKBOX_COPY")
        else
          flags+=(--policy "$CRACKBOX_POLICY")
        fi
        [ "${CRACKBOX_STRICT,,}" = false ] || flags+=(--fail-on-deny)
        # The runner obeys lines such as ::add-mask:: in a step's output, unless it is told not to.
        pause=$(od -An -N16 -tx1 /dev/urandom | tr -d ' ')
        echo "::stop-commands::$pause"
        # The copy is hidden from this run alone, so it must not stay for the next one of the job.
        trap 'echo "::$pause::"; [ -z "$CRACKBOX_COPY" ] || rm -rf "$CRACKBOX_COPY"' EXIT
        "$CRACKBOX_PROGRAM" run "${flags[@]}" -- bash -eo pipefail -c "$CRACKBOX_SCRIPT"
