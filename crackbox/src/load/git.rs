//! What a policy means for git: `--repo` and `--push`, and the logins that a sandbox's git is given.

use anyhow::Result;
use crackbox_policy::git::{GitLogin, RepositoryRule};
use crackbox_policy::{Host, Hosts, Policy, Ports, Rule, RuleError, Target};

use super::settings::pieces;
use super::ssh::SSH_PORT;
use crate::{Profile, Secret};

const HTTPS_PORT: u16 = 443;

pub(super) fn add_repositories(
    policy: &mut Policy,
    value: &str,
    parse: fn(&str) -> Result<RepositoryRule, RuleError>,
) -> Result<()> {
    // An empty value, as from an unset variable, would else leave the key open to every repository.
    if pieces(value).next().is_none() {
        parse(value)?;
    }
    for text in pieces(value) {
        let repository = parse(text)?;
        for rule in repository.allow_rules()? {
            policy.allow(rule);
        }
        policy.narrow_to(repository);
    }
    Ok(())
}

/// A key that goes to a narrowed host and to another one too opens everything at the other.
pub(super) fn warn_of_unnarrowed_keys(profile: &Profile) {
    let policy = profile.policy();
    if policy.repositories().is_empty() {
        return;
    }
    for secret in profile.secrets() {
        let (narrowed, open): (Vec<&Rule>, Vec<&Rule>) = secret
            .scopes()
            .iter()
            .partition(|scope| sole_target(scope).is_some_and(|target| policy.is_narrowed(&target)));
        let is_at_another_port = |scope: &&Rule| {
            let host = scope.hosts().sole_host();
            policy
                .repositories()
                .iter()
                .any(|repository| host.as_ref() == Some(repository.host()))
        };
        let mut unnarrowed = open.into_iter();
        if let Some(scope) = unnarrowed.find(|scope| !narrowed.is_empty() || is_at_another_port(scope)) {
            let name = secret.name();
            tracing::warn!(
                "--repo does not narrow {name} at `{scope}`; take that host from the secret unless it needs it"
            );
        }
    }
}

/// One login for each server that has a secret. Any host may serve git, and git asks for a login only where one does.
pub fn git_logins(profile: &Profile) -> Vec<GitLogin> {
    let mut secrets: Vec<&Secret> = profile
        .secrets()
        .filter(|secret| secret.is_swapped_in_logins())
        .collect();
    secrets.sort_by_key(|secret| !is_named_for_git(secret.name()));
    let mut logins: Vec<GitLogin> = Vec::new();
    for secret in secrets {
        for scope in secret.scopes() {
            for login in logins_at(scope, secret, profile.policy()) {
                if !logins.iter().any(|earlier| earlier.origin == login.origin) {
                    logins.push(login);
                }
            }
        }
    }
    logins
}

fn logins_at(scope: &Rule, secret: &Secret, policy: &Policy) -> Vec<GitLogin> {
    let host = match scope.hosts() {
        Hosts::Exact(name) | Hosts::Domain(name) => name.to_string(),
        Hosts::Below(name) => format!("*.{name}"),
        Hosts::Range(single) if single.addr().is_ipv6() => format!("[{}]", single.addr()),
        Hosts::Range(single) => single.addr().to_string(),
        Hosts::Any => return Vec::new(),
    };
    let port = match scope.ports() {
        Ports::One(port) => format!(":{port}"),
        Ports::Unstated | Ports::Any => String::new(),
    };
    let lacks_ssh = sole_target(scope).is_some_and(|target| !reaches_ssh(policy, target.host));
    let login = |scheme: &str, replaces_ssh: bool| GitLogin {
        origin: format!("{scheme}://{host}{port}"),
        user: secret.user().unwrap_or(usual_user(secret.name(), &host)).into(),
        placeholder: secret.placeholder().into(),
        replaces_ssh_to: replaces_ssh.then(|| host.clone()),
    };
    let mut logins = vec![login("https", lacks_ssh)];
    if secret.is_swapped_without_tls() {
        logins.push(login("http", false));
    }
    logins
}

fn reaches_ssh(policy: &Policy, host: Host) -> bool {
    let target = Target { host, port: SSH_PORT };
    policy.admit(&target).is_ok_and(|admission| !admission.is_per_request())
}

/// `None` for `*.example.com`.
fn sole_target(scope: &Rule) -> Option<Target> {
    let port = match scope.ports() {
        Ports::One(port) => port,
        Ports::Unstated | Ports::Any => HTTPS_PORT,
    };
    let host = scope.hosts().sole_host()?;
    Some(Target { host, port })
}

/// Where one host has several secrets, such a one is git's.
fn is_named_for_git(variable: &str) -> bool {
    let name = variable.to_ascii_uppercase();
    name.contains("GIT") || name.starts_with("GH_") || name.starts_with("GL_")
}

/// Most servers take any name beside a token.
fn usual_user(variable: &str, host: &str) -> &'static str {
    match (variable, host) {
        ("CI_JOB_TOKEN", _) => "gitlab-ci-token",
        (_, "bitbucket.org") => "x-token-auth",
        _ if host.contains("gitlab") || variable.contains("GITLAB") => "oauth2",
        _ => "x-access-token",
    }
}
