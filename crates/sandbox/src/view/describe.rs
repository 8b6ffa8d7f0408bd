//! Puts a view into words: all of it for `--show-view`, and what the user would miss for the start of a run.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::model::{Duty, Mount};
use super::prepare::Prepared;
use crate::notice::{Notice, shown};
use crate::survey::facts::{Obstacle, Unsearched, Why};

/// A notice names this many paths, and counts the rest.
const MAX_NAMED: usize = 24;
const MAX_NAMED_UNSEARCHED: usize = 4;

pub(crate) fn describe(prepared: &Prepared) -> String {
    let mut rows = Vec::new();
    for (path, entry) in &prepared.view.entries {
        let kind = match &entry.mount {
            _ if matches!(entry.why, Why::Tracked | Why::Snapshot) => continue,
            Mount::Absent | Mount::Link(_) => continue,
            Mount::Private if entry.why == Why::Host => continue,
            Mount::Writable | Mount::Savable(_) => "writable",
            Mount::ReadOnly | Mount::Rebuilt => "read-only",
            Mount::Private | Mount::Scratch | Mount::Lent(_) => "private",
            mount if is_usable_copy(mount) => "replaced",
            Mount::Copy(_) | Mount::EmptyFile | Mount::EmptyFolder => "hidden",
        };
        rows.push((kind, shown(path), reason(entry.why)));
    }
    for path in prepared.secrets_in_sight() {
        rows.push((
            "readable",
            shown(path),
            "holds a secret of this run, and was opened by name",
        ));
    }
    for Unsearched { path, obstacle } in unsearched(prepared) {
        rows.push(("unsearched", shown(path), explanation(*obstacle)));
    }
    for pattern in &prepared.survey.unmatched {
        rows.push(("unmatched", shown(pattern.as_ref()), "--hide matches nothing"));
    }
    let width = rows
        .iter()
        .map(|(_, path, _)| path.chars().count())
        .filter(|width| *width <= 60)
        .max()
        .unwrap_or(0);
    rows.iter()
        .map(|(kind, path, why)| format!("{kind:10}  {path:width$}  {why}\n"))
        .collect()
}

impl Prepared {
    pub(crate) fn notices(&self) -> Vec<Notice> {
        let mut remarks = Vec::new();
        if self
            .view
            .watches
            .iter()
            .any(|watch| watch.duty == Duty::KeepTrue && watch.why == Why::StartUpFile)
        {
            remarks.push(
                "your whole home folder is writable, except its start-up files; work in a folder below it".into(),
            );
        }
        let found = self
            .view
            .entries
            .iter()
            .filter(|(path, entry)| self.would_be_missed(path, entry.why));
        let (replaced, hidden): (Vec<_>, Vec<_>) = found.partition(|(_, entry)| is_usable_copy(&entry.mount));
        if !replaced.is_empty() {
            let names = listed(replaced.into_iter().map(|(path, _)| path));
            remarks.push(format!(
                "took the credentials out of {names} (--expose PATH shows one as it is)"
            ));
        }
        if !hidden.is_empty() {
            remarks.push(format!(
                "hid {} (--expose PATH shows one)",
                listed(hidden.into_iter().map(|(path, _)| path))
            ));
        }
        let entries = self.view.entries.iter();
        let saved =
            entries.filter(|(_, entry)| entry.why == Why::ExposeFlag && matches!(entry.mount, Mount::Savable(_)));
        let saved = listed(saved.map(|(path, _)| path));
        if !saved.is_empty() {
            remarks.push(format!(
                "the command may save {saved}, since a login that it renews would else be lost"
            ));
        }
        let left_out = self
            .survey
            .distrusted
            .iter()
            .filter(|path| !path.canonicalize().is_ok_and(|real| self.is_in_sight(&real)));
        let left_out = listed(left_out);
        if !left_out.is_empty() {
            remarks.push(format!(
                "left out {left_out}, since a sandbox could have made a link on the way (--expose the real path)"
            ));
        }
        if !self.git.tracked.is_empty() {
            let names = listed(self.git.tracked.iter());
            remarks.push(format!(
                "git tracks {names}; the command can read whatever was committed in the history"
            ));
        }
        if self.git_setup.stops_signing && !self.repositories.is_empty() {
            remarks.push(
                "git will not sign commits or tags, since your key stays outside; \
                 `git rebase --force-rebase BASE` signs the commits afterwards"
                    .into(),
            );
        }
        if let Some(summary) = unsearched_summary(&unsearched(self)) {
            remarks.push(format!("not searched for secrets: {summary}"));
        }
        // These leave in sight what the user takes for hidden, so `--quiet` does not silence them.
        let mut problems = Vec::from_iter(
            self.survey
                .unmatched
                .iter()
                .map(|pattern| format!("--hide {pattern} matches nothing")),
        );
        let shown = listed(self.secrets_in_sight());
        if !shown.is_empty() {
            problems.push(format!(
                "the command can read a secret's real value in {shown}, which you opened by name"
            ));
        }
        remarks
            .into_iter()
            .map(Notice::Remark)
            .chain(problems.into_iter().map(Notice::Problem))
            .collect()
    }

    fn secrets_in_sight(&self) -> impl Iterator<Item = &PathBuf> {
        let with_secret = self
            .survey
            .findings
            .iter()
            .filter(|finding| finding.why == Why::HoldsSecret);
        with_secret
            .map(|finding| &finding.place.path)
            .filter(|path| self.is_in_sight(path))
    }

    fn is_in_sight(&self, path: &Path) -> bool {
        self.view.mount_of(path).shows_host()
    }

    /// The sample passwords in a system's own settings are not worth a line at every start.
    fn would_be_missed(&self, path: &Path, why: Why) -> bool {
        match why {
            Why::HoldsSecret | Why::Unreadable => true,
            Why::HoldsCredential => !path.starts_with("/etc") || *self.view.mount_around(path) == Mount::Writable,
            _ => false,
        }
    }
}

fn is_usable_copy(mount: &Mount) -> bool {
    matches!(mount, Mount::Copy(copy) if !copy.content.is_empty())
}

/// Only what the command can see matters.
fn unsearched(prepared: &Prepared) -> Vec<&Unsearched> {
    let all = prepared.survey.unsearched.iter();
    let mut in_sight: Vec<_> = all.filter(|own| prepared.is_in_sight(&own.path)).collect();
    in_sight.sort_by_key(|own| (own.obstacle, &own.path));
    in_sight.dedup();
    in_sight
}

fn unsearched_summary(unsearched: &[&Unsearched]) -> Option<String> {
    let mut parts = Vec::new();
    for group in unsearched.chunk_by(|one, other| one.obstacle == other.obstacle) {
        let names = listed_up_to(group.iter().map(|own| &own.path), MAX_NAMED_UNSEARCHED);
        parts.push(match group[0].obstacle {
            Obstacle::History => "git's history".into(),
            Obstacle::TooManyFiles => format!("most of {names}"),
            Obstacle::TooLarge => format!("{names} (too large)"),
            Obstacle::Compressed => format!("{names} (compressed)"),
        });
    }
    (!parts.is_empty()).then(|| parts.join("; "))
}

fn listed<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> String {
    listed_up_to(paths, MAX_NAMED)
}

fn listed_up_to<'a>(paths: impl Iterator<Item = &'a PathBuf>, most: usize) -> String {
    let paths = BTreeSet::from_iter(paths);
    let names = Vec::from_iter(paths.iter().take(most).map(|path| shown(path))).join(", ");
    match paths.len().saturating_sub(most) {
        0 => names,
        more => format!("{names} and {more} more that --show-view lists"),
    }
}

fn explanation(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::TooManyFiles => "too many files to search them all",
        Obstacle::History => "git's history is compressed",
        Obstacle::TooLarge => "too large to search",
        Obstacle::Compressed => "compressed",
    }
}

fn reason(why: Why) -> &'static str {
    match why {
        Why::Host => "all that is not listed",
        Why::Own => "the sandbox has its own",
        Why::PrivateHome => "--home private",
        Why::WorkingFolder => "the working folder",
        Why::WriteFlag => "--write",
        Why::ExposeFlag => "--expose",
        Why::Volume => "-v",
        Why::Program => "the command",
        Why::Repository => "git needs it to commit",
        Why::Toolchain => "a toolchain on PATH needs it",
        Why::GitSettings => "git's settings",
        Why::AgentsSetUp => "your set-up of the agent",
        Why::Loan => "the agent's own; your files are not changed through it",
        Why::Cache => "a cache; writes end with the run",
        Why::Certificates => "the browser's certificates",
        Why::HideFlag => "--hide, or a file with a password of this run",
        Why::State => "crackbox's data folder",
        Why::CredentialStore | Why::SystemCredential => "a known place for credentials",
        Why::Socket => "a socket of the host",
        Why::HoldsSecret => "holds a secret of this run",
        Why::HoldsCredential => "holds a credential",
        Why::Unreadable => "cannot be searched",
        Why::Snapshot => "as it was at the start",
        Why::RunsFile => "decides or records this run",
        Why::RepositorySettings | Why::OtherCheckout => "no commit needs to change it",
        Why::StartUpFile => "a start-up file",
        Why::SshIncludes => "ssh would refuse the original's owner",
        Why::KnownHosts => "the public keys of the hosts that ssh knows",
        Why::SshAgent => "--ssh",
        Why::Tracked => "tracked by git",
        Why::Parent => "has only the entries that it had at the start",
    }
}
