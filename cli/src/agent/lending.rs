//! Lends a sandbox the user's set-up of an agent, and afterwards holds back what the agent changed in it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use crackbox::agent::{Change, Layout, Project, Redactor, SetUp};
use crackbox_sandbox::{Loan, Secrets, without_credentials};

use crate::confine::Launch;
use crate::terminal::{FullScreen, say};

/// A notice names this many things, and counts the rest.
const MAX_NAMED: usize = 12;

#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    pub(crate) is_for_container: bool,
    /// Whether the view is only to be shown, so that nothing may be left on disk.
    pub(crate) is_preview: bool,
}

struct RunsSecrets(Arc<dyn Secrets>);

pub(super) fn lend(set_up: SetUp, project: &Project, kept: &Path, launch: &mut Launch, purpose: Purpose) -> Result<()> {
    let preview = purpose.is_preview.then(tempfile::tempdir).transpose()?;
    let (files, kept) = match &preview {
        Some(folder) => (folder.path().join("agent"), folder.path().join("kept")),
        None => (launch.hold.scratch_folder()?.join("agent"), kept.into()),
    };
    let hidden = launch.plan.confinement.hide.iter();
    let hidden: Vec<PathBuf> = hidden.flat_map(std::path::absolute).collect();
    let opener = launch.settings.opener.clone();
    let mut layout = Layout::new(set_up, &files, &kept, &hidden, opener, &RunsSecrets(launch.secrets()))?;
    if let Some(login) = &mut launch.plan.login
        && let Some(path) = layout.in_own_folder(&login.path)
        && let Some(stand_in) = login.stand_in.take()
    {
        layout.put(&path, &stand_in)?;
    }
    if purpose.is_for_container {
        fit_for_container(&mut layout, project, launch)?;
    }

    let loans = layout.lent.iter().cloned();
    launch.lent.extend(loans.map(|(path, source)| Loan { path, source }));
    launch.shown.extend_from_slice(&layout.shown);
    // They may be in the project, as when that is the user's dot files.
    let confinement = &mut launch.plan.confinement;
    let beside_project = layout
        .linked
        .iter()
        .filter(|part| !project.working_folder.starts_with(part));
    confinement.protect.extend(beside_project.cloned());
    confinement.hide.extend(layout.conversations_by_another_way());
    if let Some(part) = layout.part_in_project()
        && !std::mem::replace(&mut confinement.holds_everything, true)
    {
        say!(
            "{} is part of the agent's own set-up, so every write is held back, as under --review",
            part.display()
        );
    }
    let quiet = launch.quiet;
    if !quiet {
        tell_of(
            "withheld",
            &layout.withheld,
            " (--secret NAME@HOST lends a key without showing it)",
        );
    }
    tell_of("left out", &layout.left_out, "");

    let hold = launch.hold.clone();
    let redactor = RunsSecrets(launch.secrets());
    let screen = FullScreen::expect();
    launch.at_end = Some(Box::new(move || {
        drop(screen);
        let mut outcome = layout.conclude();
        drop(preview);
        for change in &outcome.held {
            let kept = hold.keep(
                &change.path,
                change.before.as_deref(),
                change.after.as_deref(),
                change.mode,
                &reason_for(change, &redactor),
            );
            if let Err(error) = kept {
                outcome.dropped.push(format!("{} ({error:#})", change.path.display()));
            }
        }
        if !quiet {
            tell_of("saved", &outcome.saved, "");
        }
        tell_of("dropped the agent's changes to", &outcome.dropped, "");
    }));
    Ok(())
}

/// The agent saw each credential blank, so a line with one that it changed may have lost it.
fn reason_for(change: &Change, redactor: &dyn Redactor) -> String {
    const OBEYED: &str = "the agent would obey it outside the sandbox too";
    let before = change.before.as_deref().unwrap_or_default();
    let after = String::from_utf8_lossy(change.after.as_deref().unwrap_or_default());
    let given = redactor.redact(&change.path, before).unwrap_or_default();
    let given = String::from_utf8_lossy(&given);
    let before = String::from_utf8_lossy(before);
    let mut words = before.split(|mark: char| mark.is_whitespace() || "\"'=,".contains(mark));
    if words.any(|word| !given.contains(word) && !after.contains(word)) {
        return format!("{OBEYED}; a credential of yours is missing from it, so copy that before you apply");
    }
    OBEYED.into()
}

/// A container has nothing of the host's but what it is given, so it gets the user's home at the same path.
fn fit_for_container(layout: &mut Layout, project: &Project, launch: &mut Launch) -> Result<()> {
    let home = layout.home().to_owned();
    let git_settings = [home.join(".gitconfig"), home.join(".config/git/config")];
    let is_plain_file = |path: &PathBuf| path.is_file() && path.canonicalize().is_ok_and(|real| real == *path);
    layout.shown.extend(git_settings.into_iter().filter(is_plain_file));
    // Root can write anywhere, and an image may keep the agent itself in root's home.
    if !rustix::process::geteuid().is_root() {
        layout.lend_home(&[project.top.clone(), project.main.join(".git")])?;
    }
    let variables = &mut launch.plan.confinement.env;
    variables.insert(0, ("HOME".into(), Some(home.display().to_string())));
    for inherited in ["TERM", "COLORTERM"] {
        variables.insert(0, (inherited.into(), None));
    }
    Ok(())
}

fn tell_of(what_happened: &str, things: &[String], advice: &str) {
    if things.is_empty() {
        return;
    }
    let mut names = things[..things.len().min(MAX_NAMED)].join("; ");
    if things.len() > MAX_NAMED {
        names += &format!("; and {} more", things.len() - MAX_NAMED);
    }
    // The agent chose some of these names, and none may start a line of its own.
    say!("{what_happened} {}{advice}", names.replace('\n', "\\n"));
}

impl Redactor for RunsSecrets {
    fn mask(&self, text: &[u8]) -> Vec<u8> {
        self.0.mask(text)
    }

    fn redact(&self, path: &Path, content: &[u8]) -> Option<Vec<u8>> {
        without_credentials(path, content, &*self.0)
    }
}
