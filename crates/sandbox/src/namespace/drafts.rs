//! Lets git change its settings although they are shown as a copy.
//!
//! git replaces that file by renaming another over it, which a mount refuses. So a link is mounted there instead. It
//! leads to a draft in the sandbox's memory, whose changes are carried over when the run ends.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};

use crate::autorun::{Watchlist, divide};
use crate::git::repository::Repository;
use crate::git::{read_small_file, write_back};
use crate::notice::Notice;
use crate::spec::{Holding, Spec};
use crate::stand_in::StandIn;
use crate::unfollowed::{open_regular, open_without_links};
use crate::view::{Duty, Mount, View};

pub(super) const FOLDER: &str = "/run/crackbox/drafts";

pub(super) struct Drafts(Vec<Draft>);

struct Draft {
    /// The host's file, and what it held at the start.
    path: PathBuf,
    real: Vec<u8>,
    shown: StandIn,
}

pub(super) fn path(number: usize) -> PathBuf {
    Path::new(FOLDER).join(number.to_string())
}

impl Drafts {
    /// Those settings get a draft that are replaced by a copy, and that the command could have changed otherwise.
    pub(super) fn of(view: &View, repositories: &[Repository]) -> Self {
        let mut drafts: Vec<Draft> = Vec::new();
        for path in repositories
            .iter()
            .map(|repository| repository.common_dir.join("config"))
        {
            let is_protected = view
                .watches
                .iter()
                .any(|watch| watch.duty != Duty::Search && watch.place.path == path);
            if let Mount::Copy(shown) = view.mount_of(&path)
                && *view.mount_around(&path) == Mount::Writable
                && !is_protected
                && !drafts.iter().any(|draft| draft.path == path)
            {
                drafts.push(Draft {
                    real: read_small_file(&path),
                    shown: shown.clone(),
                    path,
                });
            }
        }
        Self(drafts)
    }

    pub(super) fn contents(&self) -> Vec<StandIn> {
        self.0.iter().map(|draft| draft.shown.clone()).collect()
    }

    /// The mounts that take the place of the view's copies.
    pub(super) fn links(&self) -> BTreeMap<PathBuf, Mount> {
        let numbered = self.0.iter().enumerate();
        numbered
            .map(|(number, draft)| (draft.path.clone(), Mount::Link(path(number).into())))
            .collect()
    }

    /// `folder` is the sandbox's [`FOLDER`].
    pub(super) fn carry_over(&self, folder: &OwnedFd, spec: &Spec) {
        for (number, draft) in self.0.iter().enumerate() {
            let edited = format!("/proc/self/fd/{}/{number}", folder.as_raw_fd());
            if let Err(error) = draft.carry_over(edited.as_ref(), spec) {
                (spec.tell)(Notice::Problem(format!(
                    "the command's changes to {} did not land: {error:#}",
                    draft.path.display()
                )));
            }
        }
    }
}

impl Draft {
    fn carry_over(&self, edited: &Path, spec: &Spec) -> Result<()> {
        let (file, about) = open_regular(edited).context("it removed them")?;
        // The folder's size bounds a file, unless that has holes.
        let mut text = Vec::new();
        file.take(about.len().min(16 << 20)).read_to_end(&mut text)?;
        if text == self.shown.content {
            return Ok(());
        }
        let merged = write_back::merge(&self.real, &self.shown.content, &text);
        let landing = match spec.holding {
            Holding::Nothing => merged.clone(),
            Holding::WhatWouldRun => divide(&self.real, &merged, &self.path, &Watchlist::default()).safe_text,
            Holding::Everything => self.real.clone(),
        };
        if landing != merged {
            spec.hold.keep(
                &self.path,
                Some(&landing),
                Some(&merged),
                self.shown.mode,
                "git obeys it",
            )?;
        }
        if landing == self.real {
            Ok(())
        } else {
            self.land(&landing)
        }
    }

    fn land(&self, text: &[u8]) -> Result<()> {
        let folder = open_without_links(
            self.path.parent().unwrap_or(&self.path),
            OFlags::PATH | OFlags::DIRECTORY,
        )?;
        let write_new = |name: &str| {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut file = File::from(rustix::fs::openat(
                &folder,
                name,
                flags,
                Mode::from_raw_mode(self.shown.mode),
            )?);
            file.write_all(text)?;
            file.sync_all()
        };
        // This is git's own lock, which is then renamed into place.
        let has_lock = write_new("config.lock").is_ok();
        if has_lock && read_small_file(&self.path) == self.real {
            return Ok(rustix::fs::renameat(&folder, "config.lock", &folder, "config")?);
        }
        if has_lock {
            rustix::fs::unlinkat(&folder, "config.lock", rustix::fs::AtFlags::empty())?;
        }
        let name = format!("config.from-sandbox-{}", hex::encode(rand::random::<[u8; 4]>()));
        write_new(&name)?;
        anyhow::bail!("that file was changed outside meanwhile; the command's version is beside it, as {name}")
    }
}
