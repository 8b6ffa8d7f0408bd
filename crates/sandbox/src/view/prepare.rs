//! Takes a survey and plans a view from it, for any back end.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::git_setup::GitSetup;
use super::git_shield::GitShield;
use super::model::View;
use super::plan::plan;
use crate::git::repository::Repository;
use crate::spec::Spec;
use crate::survey::facts::{Shape, Survey, Why};
use crate::survey::{self, Ground};
use crate::trust::OWN_FOLDER;

const GIT_SETUP_FILE: &str = "gitconfig";

pub(crate) struct Prepared {
    pub(crate) survey: Survey,
    pub(crate) repositories: Vec<Repository>,
    pub(crate) view: View,
    pub(super) git: GitShield,
    pub(super) git_setup: GitSetup,
}

/// It only looks; [`Prepared::make_ready`] does what a run needs done on the host.
pub(crate) fn prepare(spec: &Spec, ground: Ground) -> Result<Prepared> {
    let (survey, repositories) = survey::take(spec, ground)?;
    let mut view = plan(&survey)?;
    let git = GitShield::raise(&mut view, &repositories)?;
    let git_setup = GitSetup::new(spec, &view, &repositories, survey.is_for_container);
    Ok(Prepared {
        survey,
        repositories,
        view,
        git,
        git_setup,
    })
}

impl Prepared {
    /// To be called when the command is really going to run.
    pub(crate) fn make_ready(&mut self, spec: &Spec) -> Result<()> {
        if self.make_state_folders() {
            self.view = plan(&self.survey)?;
            self.git = GitShield::raise(&mut self.view, &self.repositories)?;
        }
        self.git.make_mount_points();
        for folder in self.view.writable_paths().filter(|path| path.is_dir()) {
            spec.planted.remember(folder);
        }
        Ok(())
    }

    /// Files for crackbox's own folder in the sandbox, each a name and its content.
    pub(crate) fn git_files(&self) -> Vec<(String, Vec<u8>)> {
        let mut files = self.git.files.clone();
        if !self.git_setup.text.is_empty() {
            files.push((GIT_SETUP_FILE.into(), self.git_setup.text.clone().into()));
        }
        files
    }

    /// The settings that lead git to those files. `seen_at` gives the paths at which the command sees a folder.
    pub(crate) fn git_settings(&self, seen_at: impl Fn(&Path) -> Vec<PathBuf>) -> Vec<(Vec<u8>, String)> {
        let mut settings = self.git.settings(seen_at);
        if !self.git_setup.text.is_empty() {
            settings.push(("include.path".into(), format!("{OWN_FOLDER}/{GIT_SETUP_FILE}")));
        }
        settings
    }

    /// A sandbox could make a data folder that is missing, with a certificate authority of its own choosing.
    /// Returns whether one was made.
    fn make_state_folders(&mut self) -> bool {
        let mut has_made = false;
        for finding in self
            .survey
            .findings
            .iter_mut()
            .filter(|finding| finding.why == Why::State)
        {
            let path = &finding.place.path;
            // In a rebuilt folder it stays out of sight without this.
            if matches!(finding.place.shape, Shape::Missing { .. })
                && self.view.watches.iter().any(|watch| watch.place.path == *path)
                && DirBuilder::new().recursive(true).mode(0o700).create(path).is_ok()
            {
                finding.place = survey::paths::place_of(path.clone(), Shape::Folder);
                has_made = true;
            }
        }
        has_made
    }
}
