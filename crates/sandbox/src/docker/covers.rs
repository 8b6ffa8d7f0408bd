//! Turns a view into the mounts that lie over a container's volumes.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use bollard::models::MountType;
use tempfile::TempDir;

use super::volumes::Volumes;
use crate::stand_in::StandIn;
use crate::view::{Mount, View};

pub(super) struct Covers {
    pub(super) mounts: Vec<bollard::models::Mount>,
    /// It holds the copies, and goes with the run.
    folder: Option<TempDir>,
}

impl Covers {
    pub(super) fn new(view: &View, volumes: &Volumes) -> Result<Self> {
        let mut covers = Self {
            mounts: Vec::new(),
            folder: None,
        };
        let pins = view
            .pins
            .iter()
            .map(|path| (path, view.mount_of(path)))
            .filter(|(_, mount)| mount.shows_host());
        let entries = view.entries.iter().map(|(path, entry)| (path, &entry.mount));
        let mut by_target = BTreeMap::new();
        // The engine cannot mount over a link, or make one.
        for (number, (path, mount)) in pins.chain(entries).filter(|(path, _)| !path.is_symlink()).enumerate() {
            let source = match mount {
                Mount::Writable | Mount::ReadOnly => Some(path.clone()),
                Mount::Copy(copy) => Some(
                    covers
                        .write(number, copy)
                        .context("cannot write a copy to the temporary folder")?,
                ),
                Mount::EmptyFile => Some(covers.empty_file(number, path)?),
                Mount::EmptyFolder => None,
                _ => continue,
            };
            for sighting in volumes
                .sightings(path)
                .into_iter()
                .filter(|sighting| !sighting.is_share)
            {
                // The host's own folder would let writes round the layer.
                if *mount == Mount::Writable && sighting.is_held {
                    continue;
                }
                let is_writable = *mount == Mount::Writable && sighting.may_be_writable;
                let cover = bollard::models::Mount {
                    typ: Some(if source.is_some() {
                        MountType::BIND
                    } else {
                        MountType::TMPFS
                    }),
                    source: source.as_deref().map(text).transpose()?,
                    target: Some(text(&sighting.target)?),
                    read_only: Some(source.is_some() && !is_writable),
                    ..Default::default()
                };
                by_target.insert(sighting.target, cover);
            }
        }
        covers.mounts = by_target.into_values().collect();
        Ok(covers)
    }

    /// git refuses a device where it expects a file, so only what is no regular file gets `/dev/null`.
    fn empty_file(&mut self, number: usize, covered: &Path) -> io::Result<PathBuf> {
        if !covered.is_file() {
            return Ok("/dev/null".into());
        }
        self.write(
            number,
            &StandIn {
                mode: 0o644,
                ..StandIn::default()
            },
        )
    }

    fn write(&mut self, number: usize, copy: &StandIn) -> io::Result<PathBuf> {
        let folder = match &mut self.folder {
            Some(folder) => folder,
            none => none.insert(private_folder()?),
        };
        let path = folder.path().join(number.to_string());
        copy.write_to(&path)?;
        Ok(path)
    }
}

pub(super) fn private_folder() -> io::Result<TempDir> {
    tempfile::Builder::new()
        .prefix("crackbox-view-")
        .permissions(fs::Permissions::from_mode(0o700))
        .tempdir()
}

/// A cover at a name that is only nearly right would cover nothing.
fn text(path: &Path) -> Result<String> {
    let text = path
        .to_str()
        .with_context(|| format!("cannot cover {}; give it a name in UTF-8", path.display()))?;
    Ok(text.into())
}
