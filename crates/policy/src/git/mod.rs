//! Narrows a git host to some repositories, and pushes to some branches.
//!
//! A [`RepositoryRule`] is what the user wrote. `sites` says which hosts it binds, and `requests` what a method and a path
//! ask of a repository. Where that leaves a doubt, the body decides: `push` reads it, and `report` answers it.

mod pkt_line;
mod push;
mod report;
mod requests;
mod rule;
mod sites;

pub use self::push::{Push, PushReader};
pub use self::report::Rejection;
use self::requests::Action;
pub use self::rule::RepositoryRule;
use crate::host::Target;
use crate::path::Path;
use crate::verdict::Denial;

const OTHER_REPOSITORY: &str = "only the repositories that --repo or --push names may be reached on this host";
const GRAPHQL: &str = "GraphQL cannot be held to one repository; use the REST API below /repos/OWNER/NAME";
const READ_ONLY: &str = "this repository may only be read; --push lets it be written";
const ROUND_THE_RULE: &str =
    "--repo allows reading, and --push adds pushes, LFS, new pull requests, issues and comments; this is none of them";

/// All the rules of one policy. Unlike allow rules they only take away, so no other rule widens them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Repositories(Vec<RepositoryRule>);

/// What must still be found in the body of a request whose head has passed.
#[derive(Debug, PartialEq, Eq)]
pub enum BodyRule {
    /// It is a push, which may update only the branches that match these patterns.
    Push(Vec<String>),
    /// It is a batch request of LFS, which may only ask to download.
    LfsDownload,
}

/// What git should answer when one server asks who it is.
pub struct GitLogin {
    /// The scheme, host and port. The host may start with `*.`.
    pub origin: String,
    /// The name to give where neither the remote nor git's settings have one.
    pub user: String,
    pub placeholder: String,
    /// A host that ssh cannot reach, so that its ssh remotes should go to `origin`.
    pub replaces_ssh_to: Option<String>,
}

impl Repositories {
    pub(crate) fn add(&mut self, rule: RepositoryRule) {
        self.0.push(rule);
    }

    pub(crate) fn rules(&self) -> &[RepositoryRule] {
        &self.0
    }

    pub(crate) fn narrows(&self, target: &Target) -> bool {
        self.0.iter().any(|rule| rule.site_at(target).is_some())
    }

    /// Every reading of the path must pass, and all must agree on what the body may hold.
    pub(crate) fn judge(&self, target: &Target, method: &str, path: &Path) -> Result<Option<BodyRule>, Denial> {
        if !self.narrows(target) {
            return Ok(None);
        }
        let as_sent = self.judge_reading(target, method, &path.readings[0])?;
        for reading in &path.readings[1..] {
            if self.judge_reading(target, method, reading)? != as_sent {
                return Err(Denial::AmbiguousPath);
            }
        }
        Ok(as_sent)
    }

    fn judge_reading(&self, target: &Target, method: &str, reading: &[Vec<u8>]) -> Result<Option<BodyRule>, Denial> {
        let texts: Vec<_> = reading.iter().map(|name| String::from_utf8_lossy(name)).collect();
        let segments: Vec<&str> = texts.iter().map(AsRef::as_ref).collect();
        let mut action = None;
        let mut branches = Vec::new();
        for rule in &self.0 {
            let Some(site) = rule.site_at(target) else {
                continue;
            };
            if let Some(asked) = requests::action_on(rule, site, method, &segments) {
                action = Some(asked);
                branches.extend(rule.branches.clone());
            }
        }
        let is_writable = !branches.is_empty();
        match action {
            None if segments.last() == Some(&"graphql") => Err(Denial::Repository(GRAPHQL)),
            None => Err(Denial::Repository(OTHER_REPOSITORY)),
            Some(Action::Read) => Ok(None),
            // A push that cannot succeed is read too, since only then can git be told why.
            Some(Action::Push) => Ok(Some(BodyRule::Push(branches))),
            Some(Action::LfsBatch | Action::Contribute) if is_writable => Ok(None),
            Some(Action::LfsBatch) => Ok(Some(BodyRule::LfsDownload)),
            Some(Action::Contribute) => Err(Denial::Repository(READ_ONLY)),
            Some(Action::Other) => Err(Denial::Repository(ROUND_THE_RULE)),
        }
    }
}
