# Extend this job and set CRACKBOX_SCRIPT. The runner needs crackbox on its path, and user namespaces.
.crackbox:
  variables:
    CRACKBOX_POLICY: crackbox.toml
    CRACKBOX_FLAGS: --fail-on-deny
  script:
    - crackbox run --protect --policy "$CRACKBOX_POLICY" --report crackbox-report.md $CRACKBOX_FLAGS -- sh -ec "${CRACKBOX_SCRIPT:?}"
  artifacts:
    when: always
    expose_as: crackbox report
    paths: [crackbox-report.md]
