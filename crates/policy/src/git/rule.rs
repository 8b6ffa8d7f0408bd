//! The grammar of `--repo` and `--push`: `HOST[:PORT]/OWNER/NAME[:BRANCH-GLOB]`.

use super::push::is_ref_name;
use super::sites::{self, Site};
use crate::host::{Host, Target, parse_port, split_port};
use crate::rule::{Rule, RuleError};

const FORM: &str = "write HOST/OWNER/NAME, as in github.com/acme/app";
const PUSH_FORM: &str = "write HOST/OWNER/NAME:BRANCH, as in 'github.com/acme/app:agent/*'";

/// One repository that may be read, and perhaps some of its branches that may be pushed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepositoryRule {
    pub(super) host: Host,
    port: Option<u16>,
    /// The owner, any subgroups, and the name without `.git`.
    pub(super) path: Vec<String>,
    /// A pattern for what follows `refs/heads/`.
    pub(super) branches: Option<String>,
}

impl RepositoryRule {
    /// Reads the value of `--repo`, which may also be the URL of a remote.
    pub fn for_reading(text: &str) -> Result<Self, RuleError> {
        let rule = Self::parse(text.trim()).map_err(|mend| RuleError::new(text, mend))?;
        match rule.branches {
            Some(_) => Err(RuleError::new(text, "--repo takes no branch; use --push")),
            None => Ok(rule),
        }
    }

    /// Reads the value of `--push`.
    pub fn for_pushing(text: &str) -> Result<Self, RuleError> {
        let rule = Self::parse(text.trim()).map_err(|mend| RuleError::new(text, mend))?;
        match rule.branches {
            Some(_) => Ok(rule),
            None => Err(RuleError::new(text, PUSH_FORM)),
        }
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// The allow rules for the hosts that it takes to use the repository.
    pub fn allow_rules(&self) -> Result<Vec<Rule>, RuleError> {
        let host = match &self.host {
            Host::Ip(ip) if ip.is_ipv6() => format!("[{ip}]"),
            host => host.to_string(),
        };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        let further = sites::further_hosts(&self.host, self.branches.is_some());
        let mut rules = Vec::new();
        for host in [host].into_iter().chain(further) {
            rules.push(format!("={host}{port}").parse()?);
        }
        Ok(rules)
    }

    pub(super) fn site_at(&self, target: &Target) -> Option<Site> {
        sites::site_of(&self.host, self.port, target)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let (authority, rest) = split_remote(text).ok_or(FORM)?;
        let (host, port) = split_port(authority);
        let (path, branches) = match rest.split_once(':') {
            Some((path, branches)) => (path, Some(parse_branches(branches.trim())?)),
            None => (rest, None),
        };
        let rule = Self {
            host: host.parse::<Host>().map_err(|error| error.to_string())?,
            port: port.map(parse_port).transpose().map_err(|error| error.to_string())?,
            path: parse_path(path)?,
            branches,
        };
        // `acme/app` would be a repository on a host called `acme`, and would narrow nothing that was meant.
        let lacks_host = rule.path.len() == 1 && rule.port.is_none() && !host.contains('.');
        if lacks_host || (sites::is_github(&rule.host) && rule.path.len() != 2) {
            return Err(FORM.into());
        }
        Ok(rule)
    }
}

/// The authority of the web server, and what follows it.
fn split_remote(text: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
    let (authority, path) = rest.split_once('/')?;
    let (user, authority) = authority.rsplit_once('@').unwrap_or(("", authority));
    if scheme.eq_ignore_ascii_case("ssh") {
        // Its port says nothing of the web server's.
        return Some((split_port(authority).0, path));
    }
    if scheme.is_empty() && !user.is_empty() && authority.contains(':') {
        // This is ssh's short form, `git@HOST:OWNER/NAME`.
        return rest[user.len() + "@".len()..].split_once(':');
    }
    Some((authority, path))
}

fn parse_path(text: &str) -> Result<Vec<String>, String> {
    let text = text.trim().trim_matches('/');
    let names: Vec<&str> = text.strip_suffix(".git").unwrap_or(text).split('/').collect();
    let is_name = |name: &&str| {
        let is_plain = name
            .chars()
            .all(|mark| mark.is_ascii_alphanumeric() || "-_.~".contains(mark));
        is_plain && !matches!(*name, "" | "." | "..")
    };
    if text.contains('*') {
        return Err("name each repository in full; the flag can be repeated".into());
    }
    if !names.iter().all(is_name) {
        return Err(FORM.into());
    }
    Ok(names.into_iter().map(String::from).collect())
}

fn parse_branches(text: &str) -> Result<String, String> {
    let pattern = text.strip_prefix("refs/heads/").unwrap_or(text);
    if pattern.starts_with("refs/") {
        return Err("only branches can be pushed, and no tag or other ref".into());
    }
    if !is_ref_name(&pattern.replace('*', "x")) {
        return Err(format!(
            "no branch can have that name, and the only wildcard is `*`; {PUSH_FORM}"
        ));
    }
    Ok(pattern.into())
}
