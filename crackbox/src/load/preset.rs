//! `--preset`: the hosts and variables of well-known services.

use anyhow::{Result, bail};

pub(super) struct Preset {
    name: &'static str,
    /// What it allows, written as for `--allow`.
    pub(super) rules: &'static str,
    /// Each of these that is set becomes a secret.
    pub(super) variables: &'static [&'static str],
    /// The hosts for which those secrets are swapped in.
    pub(super) secret_hosts: &'static str,
}

const PRESETS: [Preset; 3] = [
    Preset {
        name: "anthropic",
        rules: "=api.anthropic.com",
        variables: &["ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"],
        secret_hosts: "api.anthropic.com",
    },
    Preset {
        name: "openai",
        rules: "=api.openai.com",
        variables: &["OPENAI_API_KEY", "CODEX_API_KEY"],
        secret_hosts: "api.openai.com",
    },
    Preset {
        name: "github",
        rules: "=github.com, =api.github.com, =codeload.github.com, =uploads.github.com, *.githubusercontent.com, \
                =lfs.github.com, =github-cloud.s3.amazonaws.com",
        variables: &["GH_TOKEN", "GITHUB_TOKEN"],
        secret_hosts: "github.com, api.github.com, uploads.github.com, raw.githubusercontent.com",
    },
];

pub(super) fn find(name: &str) -> Result<&'static Preset> {
    if let Some(preset) = PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(name)) {
        return Ok(preset);
    }
    let names = PRESETS.map(|preset| preset.name).join(", ");
    bail!("no preset is called {name:?}; there are {names}")
}
