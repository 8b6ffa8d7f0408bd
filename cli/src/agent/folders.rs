//! Where crackbox keeps what belongs to agents and to their projects. None of it is in a project's own tree.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use crackbox::agent::Project;
use crackbox_sandbox::short_hash;

use crate::config_folder;
use crate::instance::Instance;
use crate::terminal::inert;

/// So much of a project's own name begins the names of its files.
const MAX_LABEL: usize = 40;

/// The folder of the user's own profiles.
pub(crate) fn profiles() -> Option<PathBuf> {
    Some(config_folder::by_default()?.join("agents"))
}

/// The user's policy for one project, which all its work trees share. It need not exist.
pub(super) fn policy_file(project: &Project) -> Result<PathBuf> {
    let folder = config_folder::by_default().context("there is no home folder; set HOME")?;
    Ok(folder.join("projects").join(format!("{}.toml", label(&project.main))))
}

pub(super) fn begin_policy_file(path: &Path, project: &Project) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let project = inert(&project.main.to_string_lossy());
    match File::create_new(path) {
        Ok(mut file) => writeln!(file, "# The policy that `crackbox agent` adds in {project}"),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
    }
}

/// The folder of one agent's conversations in one work tree.
pub(super) fn kept(instance: &Instance, agent: &str, project: &Project) -> PathBuf {
    instance.folder.join("agents").join(agent).join(label(&project.top))
}

/// A folder's name for people to know it by, and a hash of its path to tell it from its namesakes.
fn label(folder: &Path) -> String {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let is_plain = |character: &char| character.is_ascii_alphanumeric() || "-_".contains(*character);
    let name: String = name.chars().filter(is_plain).take(MAX_LABEL).collect();
    let path = folder.as_os_str().as_encoded_bytes().escape_ascii();
    format!("{name}-{}", short_hash(&path.to_string()))
}
