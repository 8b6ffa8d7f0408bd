//! One run, as every back end is given it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::Arc;

use crackbox_policy::PublishedPort;
use crackbox_policy::git::GitLogin;

use crate::changes::Hold;
use crate::limits::Limits;
use crate::notice::Tell;
use crate::planted::PlantedLinks;

pub struct Spec {
    /// The program and its arguments, as the user typed them.
    pub command: Vec<OsString>,
    /// Variables that the user passes in: a name, and its value unless that is inherited.
    pub passed_variables: Vec<(String, Option<String>)>,
    /// The names of variables that are not inherited, though they are no credentials.
    pub removed_variables: Vec<String>,
    /// Gives the variables that point a client at the proxy with this URL.
    pub proxy_variables: fn(&str) -> Vec<(String, String)>,
    pub files: FileWishes,
    pub limits: Limits,
    /// The ports inside that the host can reach.
    pub published: Vec<PublishedPort>,
    pub holding: Holding,
    /// They add to the list of files that a tool would run.
    pub protected_patterns: Vec<String>,
    /// Where changes are held. The caller closes it when the run has ended.
    pub hold: Arc<Hold>,
    /// The links that no path of this run may pass.
    pub planted: PlantedLinks,
    pub roots: Roots,
    pub secrets: Arc<dyn Secrets>,
    pub git_logins: Vec<GitLogin>,
    pub ssh: Ssh,
    pub tell: Tell<'static>,
}

/// What the command's ssh is given, since the user's own `~/.ssh` and agent are out of its reach.
pub struct Ssh {
    /// A socket of the host that is to be its agent.
    pub agent_socket: Option<PathBuf>,
    /// The lines of its `known_hosts`. If there are none, it gets no such file.
    pub known_hosts: String,
}

/// What the user, and crackbox for its own sake, ask of the command's view of the files.
#[derive(Default)]
pub struct FileWishes {
    pub write: Vec<PathBuf>,
    /// Each is a path, or a pattern as in `.gitignore`.
    pub hide: Vec<PathBuf>,
    pub expose: Vec<PathBuf>,
    /// Files that decide or record what the sandbox may do, so it must not change them.
    pub protect: Vec<PathBuf>,
    /// Folders with crackbox's keys. They stay hidden whatever is exposed.
    pub state: Vec<PathBuf>,
    pub home: Home,
    pub lent: Vec<Loan>,
    /// Parts of an agent's set-up, given without links. They are read-only, and are searched like any other.
    pub shown: Vec<PathBuf>,
}

/// A file or folder that the command has, writable, in place of whatever the host has at `path`.
#[derive(Clone, Debug)]
pub struct Loan {
    /// Only its last name may be a link on the host.
    pub path: PathBuf,
    /// Where it really is, without links.
    pub source: PathBuf,
}

/// Which of the command's writes to the project are held back from the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    /// What a tool would run is named at the end.
    Nothing,
    WhatWouldRun,
    Everything,
}

/// How much of the user's home folder the command sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Home {
    /// All of it, read-only, but for the credentials.
    #[default]
    Shared,
    /// Only what its toolchains need, in a home of its own that ends with the run.
    Private,
}

/// The certificate authorities that the command trusts, beside the proxy's own.
pub struct Roots {
    /// All of them, as PEM.
    pub all: String,
    /// Those that the user added to the system's, as PEM.
    pub added: String,
    /// Where systems keep their bundle of roots, the most usual place first.
    pub system_paths: &'static [&'static str],
}

/// The run's secrets. The caller keeps their values, and answers questions about them.
pub trait Secrets: Send + Sync {
    /// The name of each secret's variable, and the placeholder that stands for its value.
    fn placeholders(&self) -> Vec<(String, String)>;

    /// Whether a file with this content gives a real value away.
    fn are_in(&self, content: &[u8]) -> bool;

    /// The text with a placeholder wherever it had a real value.
    fn mask(&self, text: &[u8]) -> Vec<u8>;
}

impl Spec {
    /// The caller's shell expands `$API_KEY` before crackbox starts, so an argument may hold the real value.
    pub(crate) fn masked_command(&self) -> Vec<OsString> {
        self.command.iter().map(|word| self.masked(word)).collect()
    }

    pub(crate) fn masked(&self, text: &OsStr) -> OsString {
        OsString::from_vec(self.secrets.mask(text.as_bytes()))
    }
}

impl Roots {
    /// All that a client must trust.
    pub(crate) fn bundle(&self, authority_pem: &str) -> String {
        format!("{authority_pem}{}", self.all)
    }

    /// What a client that has its own copy of the system's roots still lacks.
    pub(crate) fn beyond_the_systems(&self, authority_pem: &str) -> String {
        format!("{authority_pem}{}", self.added)
    }
}
