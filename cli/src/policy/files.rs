//! Opens the files that a policy names, past no link that a sandbox could have aimed.

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use crackbox::load::{Opener, Settings};
use crackbox_sandbox::{Access, PlantedLinks, check_pattern};

use crate::{config_folder, links};

pub(crate) struct CheckedFiles(pub(crate) PlantedLinks);

impl Opener for CheckedFiles {
    fn open_settings(&self, what: &str, path: &Path) -> Result<File> {
        self.0.open(what, path, Access::Read)
    }

    fn open_secret(&self, what: &str, path: &Path) -> Result<File> {
        self.0.open(what, path, Access::ReadSecret)
    }

    fn edit_secret(&self, what: &str, path: &Path) -> Result<File> {
        self.0.open(what, path, Access::Edit)
    }

    fn refresh_helper(&self) -> Option<Command> {
        Some(crackbox_sandbox::own_helper("refresh-helper"))
    }

    fn is_users_own(&self, path: &Path) -> bool {
        config_folder::holds(path) && !self.0.is_in_reach(path)
    }

    fn is_in_reach(&self, path: &Path) -> bool {
        self.0.is_in_reach(path)
    }

    fn command_outside(&self, line: &str, has_terminal: bool) -> Result<Command> {
        self.0.command_outside(line, has_terminal)
    }
}

/// Settings with nothing in them yet, whose files will be opened with care.
pub(crate) fn checked_settings(planted: &PlantedLinks) -> Settings {
    Settings::new(Arc::new(CheckedFiles(planted.clone())))
}

/// Adds the folders that finished settings make writable to `planted`, and checks their paths in that light.
pub(crate) fn check_for_sandbox(settings: &mut Settings, planted: &mut PlantedLinks) -> Result<()> {
    for setting in settings.list.iter().filter(|setting| setting.key == "write") {
        links::suspect_writable(planted, &setting.value);
    }
    for setting in settings.list.iter().filter(|setting| setting.key == "protect-file") {
        check_pattern(&setting.value).with_context(|| setting.origin())?;
    }
    settings.opener = Arc::new(CheckedFiles(planted.clone()));
    // These had to be read before it was known what is writable. Nothing has been done on their word yet.
    for path in &settings.files {
        planted.refuse_way_out("a policy file", path)?;
    }
    check_data_folder(settings, planted)
}

pub(super) fn check_data_folder(settings: &Settings, planted: &PlantedLinks) -> Result<()> {
    match settings.list.iter().rfind(|setting| setting.key == "data-dir") {
        Some(setting) => links::check_data_folder(planted, "--data-dir", Path::new(&setting.value)),
        None => Ok(()),
    }
}
