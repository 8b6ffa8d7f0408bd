//! What a policy means for ssh: `--ssh`, and the known hosts that a sandbox is shown.

use std::fmt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use crackbox_policy::{Host, Mode, Policy, Ports, Rule, Target};

use super::opener::{Opener, text_of};
use super::settings::pieces;
use crate::ssh::{AgentLoan, Destination, KnownHosts};

pub(super) const SSH_PORT: u16 = 22;
const USERS_FILES: [&str; 2] = [".ssh/known_hosts", ".ssh/known_hosts2"];
const SYSTEM_FILES: [&str; 2] = ["/etc/ssh/ssh_known_hosts", "/etc/ssh/ssh_known_hosts2"];
/// A host's further names for its ssh server, such as `ssh.github.com` and `altssh.gitlab.com`, start with these.
const SSH_PREFIXES: [&str; 3] = ["", "ssh.", "altssh."];

/// The values of `--ssh`.
#[derive(Default)]
pub(super) struct SshHosts(Vec<SshHost>);

struct SshHost {
    user: Option<String>,
    target: Target,
}

impl SshHosts {
    /// Reads `[USER@]HOST[:PORT]`, or a list of them, and allows each.
    pub(super) fn add(&mut self, value: &str, policy: &mut Policy) -> Result<()> {
        const FORM: &str = "write HOST or HOST:PORT, as in github.com";
        ensure!(pieces(value).next().is_some(), FORM);
        for text in pieces(value) {
            let text = text.strip_prefix("ssh://").unwrap_or(text).trim_end_matches('/');
            let (user, authority) = text.rsplit_once('@').unwrap_or(("", text));
            let target = Target::parse(authority, Some(SSH_PORT)).context(FORM)?;
            policy.allow(format!("={target}").parse::<Rule>()?);
            self.0.push(SshHost {
                user: (!user.is_empty()).then(|| user.into()),
                target,
            });
        }
        Ok(())
    }

    /// ssh cannot be read, so it would reach every repository and branch of a narrowed host.
    pub(super) fn check_against(&self, policy: &Policy) -> Result<()> {
        for own in &self.0 {
            let name = own.target.host.to_string();
            for repository in policy.repositories() {
                let narrowed = repository.host();
                if SSH_PREFIXES.iter().any(|prefix| name == format!("{prefix}{narrowed}")) {
                    return Err(own.would_void_rule_for(narrowed));
                }
            }
        }
        Ok(())
    }

    /// Finds the user's agent and the keys of the hosts. `None` if no host was named.
    pub(super) fn loan(&self, policy: &Policy, opener: &dyn Opener) -> Result<Option<AgentLoan>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let known = read_known_hosts(opener)?;
        let mut destinations = Vec::new();
        for own in &self.0 {
            let keys = known.keys_of(&own.target);
            let Target { host, port } = &own.target;
            ensure!(
                !keys.is_empty(),
                "{own}: ~/.ssh/known_hosts has no key for it; run `ssh -p {port} {host}` once, and check the fingerprint"
            );
            for repository in policy.repositories() {
                let host = repository.host();
                let keys_at = |port| {
                    known.keys_of(&Target {
                        host: host.clone(),
                        port,
                    })
                };
                if keys.shares_a_key_with(&keys_at(SSH_PORT)) || keys.shares_a_key_with(&keys_at(*port)) {
                    return Err(own.would_void_rule_for(host));
                }
            }
            destinations.push(Destination {
                keys,
                user: own.user.clone(),
            });
        }
        Ok(Some(AgentLoan {
            agent: users_agent()?,
            destinations,
        }))
    }
}

impl SshHost {
    fn would_void_rule_for(&self, narrowed: &Host) -> anyhow::Error {
        anyhow::anyhow!(
            "{self} would open every repository and branch of {narrowed}, which --repo or --push narrows; \
             leave it out, and git will use HTTPS with that host's --secret"
        )
    }
}

impl fmt::Display for SshHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--ssh {}", self.target)
    }
}

/// The user's known hosts, for a sandbox to see. There are none unless its policy could let ssh through.
pub fn known_hosts(policy: &Policy, opener: &dyn Opener) -> String {
    let names_a_port = |rule: &Rule| rule.ports() != Ports::Unstated;
    if policy.mode() == Mode::Enforce && !policy.allow_rules().any(names_a_port) {
        return String::new();
    }
    match read_known_hosts(opener) {
        Ok(known) => known.text(),
        Err(error) => {
            tracing::warn!("ssh will know no host: {error:#}");
            String::new()
        }
    }
}

fn read_known_hosts(opener: &dyn Opener) -> Result<KnownHosts> {
    let mut paths = Vec::from(SYSTEM_FILES.map(PathBuf::from));
    if let Some(home) = std::env::home_dir() {
        paths.extend(USERS_FILES.map(|name| home.join(name)));
    }
    let mut known = KnownHosts::default();
    for path in paths.iter().filter(|path| path.is_file()) {
        known.add(&text_of(opener.open_settings("known_hosts", path), path)?);
    }
    Ok(known)
}

fn users_agent() -> Result<PathBuf> {
    const MEND: &str = "start one with `eval \"$(ssh-agent)\"`, and `ssh-add` your key";
    let Some(path) = std::env::var_os("SSH_AUTH_SOCK").filter(|path| !path.is_empty()) else {
        bail!("--ssh lends your ssh agent, and SSH_AUTH_SOCK names none; {MEND}");
    };
    UnixStream::connect(&path).with_context(|| format!("--ssh: no ssh agent answers at SSH_AUTH_SOCK; {MEND}"))?;
    Ok(path.into())
}
