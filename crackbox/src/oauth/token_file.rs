//! The file in which a refresh token is kept between runs, and how a new one is saved there.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use crackbox_relay::text_file;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use super::AccessToken;
use super::endpoint::Issued;
use super::json_layout::{JsonLayout, text_at};
use super::locks::{LockPaths, Locks};
use crate::secret::SecretValue;

/// A key may lie in an agent's file of settings, which can be large.
const MAX_SIZE: u64 = 64 << 20;
/// How much longer the new tokens may be than the old, and still be sure of room on the disk.
const SPARE_ROOM: u64 = 16 * 1024;

/// Opens a file past no link that a sandbox could have made, and for writing too if the flag is set.
pub(crate) type OpenFile<'a> = &'a dyn Fn(&Path, bool) -> Result<File>;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TokenFile {
    pub(crate) path: PathBuf,
    pub(crate) format: Format,
    /// A file that is renamed into a folder in a sandbox's sight can be read there, until it is covered again.
    pub(crate) is_written_in_place: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Format {
    /// The refresh token alone. The file is its own lock.
    Plain,
    /// An agent's login.
    Json(Box<JsonLayout>, LockPaths),
}

#[derive(Default)]
pub(super) struct Stored {
    pub(super) access_token: Option<AccessToken>,
    pub(super) refresh_token: Option<SecretValue>,
}

/// The file that will take the place of a login file, with its room on the disk.
pub(super) struct Room(Option<NamedTempFile>);

impl TokenFile {
    pub(super) fn read(&self, open: OpenFile<'_>) -> Result<Stored> {
        let Format::Json(layout, _) = &self.format else {
            let token = SecretValue::new(&read_text(&self.path, open)?.unwrap_or_default());
            return Ok(Stored {
                access_token: None,
                refresh_token: Some(token).filter(|token| !token.expose().is_empty()),
            });
        };
        let document = read_json(&self.path, open)?.unwrap_or_default();
        Ok(Stored {
            access_token: layout.access_token_in(&document),
            refresh_token: text_at(&document, &layout.refresh_token),
        })
    }

    /// `None` if another process holds it.
    pub(super) fn try_lock(&self, open: OpenFile<'_>) -> Result<Option<Locks>> {
        let cannot_lock = || format!("cannot lock {}", self.path.display());
        if let Format::Json(_, paths) = &self.format {
            return Locks::try_take(paths).with_context(cannot_lock);
        }
        let mut locks = Locks::default();
        let is_free = locks.try_add(open(&self.path, false)?).with_context(cannot_lock)?;
        Ok(is_free.then_some(locks))
    }

    /// To be called before the token is spent, so that a full or read-only disk loses no login.
    pub(super) fn make_room(&self) -> Result<Room> {
        if self.is_written_in_place {
            return Ok(Room(None));
        }
        let make = || {
            let real = self.path.canonicalize()?;
            let about = real.metadata()?;
            let mut next = NamedTempFile::with_prefix_in(".crackbox-", real.parent().unwrap_or(&real))?;
            // Only root can give it away, and only root needs to.
            let _ = fchown(&next, Some(about.uid()), Some(about.gid()));
            io::copy(&mut io::repeat(b' ').take(about.len() + SPARE_ROOM), &mut next)?;
            next.flush()?;
            io::Result::Ok(next)
        };
        let next = make().with_context(|| format!("cannot write beside {}", self.path.display()))?;
        Ok(Room(Some(next)))
    }

    /// `stored` is the refresh token that the file had. If it has another by now, that is a newer login, and it stays.
    pub(super) fn save(&self, issued: &Issued, stored: &SecretValue, room: Room, open: OpenFile<'_>) -> Result<()> {
        let is_other = |token: &SecretValue| token.expose() != stored.expose();
        let Format::Json(layout, _) = &self.format else {
            let is_replaced = self.read(open)?.refresh_token.as_ref().is_some_and(is_other);
            if let Some(token) = issued
                .refresh_token
                .as_ref()
                .filter(|token| is_other(token) && !is_replaced)
            {
                let line = Zeroizing::new(format!("{}\n", token.expose()));
                overwrite(&open(&self.path, true)?, line.as_bytes())?;
            }
            return Ok(());
        };
        let mut document = match read_json(&self.path, open) {
            Ok(Some(document)) => document,
            // The user has logged out meanwhile.
            Ok(None) => return Ok(()),
            Err(_) => Value::Null,
        };
        if text_at(&document, &layout.refresh_token).as_ref().is_some_and(is_other) {
            return Ok(());
        }
        layout.write(issued, stored, &mut document);
        let text = Zeroizing::new(serde_json::to_vec_pretty(&document)?);
        let Room(Some(next)) = room else {
            return Ok(overwrite(&open(&self.path, true)?, &text)?);
        };
        overwrite(next.as_file(), &text)?;
        let real = self.path.canonicalize()?;
        if next.persist(&real).is_err() {
            // The file is a mount of its own, as where crackbox itself runs in a container.
            return Ok(overwrite(&open(&self.path, true)?, &text)?);
        }
        let _ = File::open(real.parent().unwrap_or(&real)).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

/// `None` if there is no such file, or it is empty.
pub(crate) fn read_json(path: &Path, open: OpenFile<'_>) -> Result<Option<Value>> {
    let Some(text) = read_text(path, open)?.filter(|text| !text.trim().is_empty()) else {
        return Ok(None);
    };
    // The parser's own message could quote a token.
    let document = serde_json::from_str(&text).ok();
    document
        .map(Some)
        .with_context(|| format!("{} is not JSON", path.display()))
}

fn read_text(path: &Path, open: OpenFile<'_>) -> Result<Option<Zeroizing<String>>> {
    if !path.exists() {
        return Ok(None);
    }
    let read = || {
        let mut bytes = Zeroizing::new(Vec::new());
        open(path, false)?.take(MAX_SIZE).read_to_end(&mut bytes)?;
        text_file::decode(&bytes).context("it is not text")
    };
    let text = read().with_context(|| format!("cannot read {}", path.display()))?;
    Ok(Some(Zeroizing::new(text)))
}

fn overwrite(file: &File, content: &[u8]) -> io::Result<()> {
    file.write_all_at(content, 0)?;
    file.set_len(content.len() as u64)?;
    file.sync_all()
}
