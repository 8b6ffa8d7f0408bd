//! The scratch folder that stands in for the agent's own, and the reading and writing that the others share.

use std::fs::{self, DirBuilder, DirEntry, File, Metadata, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{Mode, OFlags};

use crate::load::Opener;

/// No larger file is read, from the host or from the sandbox.
pub(super) const MAX_FILE_SIZE: u64 = 16 << 20;
pub(super) const PRIVATE_FILE: u32 = 0o600;

/// Knows the run's secrets, and what other credentials look like.
pub trait Redactor {
    /// The text with a placeholder for each of the run's secrets.
    fn mask(&self, text: &[u8]) -> Vec<u8>;

    /// The same for the content of a file, whose other credentials are blanked too. `None` if no safe copy can be made.
    fn redact(&self, path: &Path, content: &[u8]) -> Option<Vec<u8>>;
}

/// A change to a file of the host, which has not been made. `None` means that there is no such file.
pub struct Change {
    pub path: PathBuf,
    pub before: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
    pub mode: u32,
}

pub(super) struct Content {
    pub(super) bytes: Vec<u8>,
    pub(super) mode: u32,
}

/// A file or folder of the user's set-up.
pub(super) struct Opened {
    pub(super) file: File,
    pub(super) about: Metadata,
    /// Its path without links.
    pub(super) real: PathBuf,
}

/// A folder of the host, below which each of the sandbox's paths has a place of the same name.
pub(super) struct Scratch(pub(super) PathBuf);

impl Scratch {
    pub(super) fn place_of(&self, path: &Path) -> PathBuf {
        self.0.iter().chain(path.iter().skip(1)).collect()
    }

    pub(super) fn make_folder(&self, path: &Path) -> io::Result<()> {
        make_private_folder(&self.place_of(path))
    }

    pub(super) fn write(&self, path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
        let place = self.place_with_parent(path)?;
        // The agent must be able to change a copy whose original is read-only, as those of Nix are.
        let mode = mode | PRIVATE_FILE;
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(mode);
        options.open(place)?.write_all(bytes)
    }

    pub(super) fn link(&self, path: &Path, target: &Path) -> io::Result<()> {
        std::os::unix::fs::symlink(target, self.place_with_parent(path)?)
    }

    /// What the sandbox left at `path`, once it has ended. It could have made a link of any name on the way.
    pub(super) fn read(&self, path: &Path) -> io::Result<Option<Content>> {
        let place = self.place_of(path);
        let about = match place.symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            about => about?,
        };
        if !about.is_file() || !self.is_free_of_links(path) {
            return Err(io::Error::other("it is not an ordinary file"));
        }
        Content::of(File::open(place)?).map(Some)
    }

    pub(super) fn is_free_of_links(&self, path: &Path) -> bool {
        !path.ancestors().any(|above| self.place_of(above).is_symlink())
    }

    fn place_with_parent(&self, path: &Path) -> io::Result<PathBuf> {
        self.make_folder(path.parent().unwrap_or(path))?;
        Ok(self.place_of(path))
    }
}

impl Content {
    pub(super) fn of(file: File) -> io::Result<Self> {
        let about = file.metadata()?;
        if about.len() > MAX_FILE_SIZE {
            return Err(io::Error::other("it is larger than 16 MiB"));
        }
        let mut bytes = Vec::with_capacity(about.len() as usize + 1);
        file.take(MAX_FILE_SIZE).read_to_end(&mut bytes)?;
        let mode = about.permissions().mode() & 0o777;
        Ok(Self { bytes, mode })
    }
}

impl Opened {
    /// Passes no link that a sandbox could have made. It gives `None` if there is nothing at `path`.
    pub(super) fn at(path: &Path, opener: &dyn Opener) -> Result<Option<Self>> {
        if !path.exists() {
            return Ok(None);
        }
        let file = opener.open_secret("the agent's set-up", path)?;
        Self::new(file, path.canonicalize()?).map(Some)
    }

    /// The same for an entry of this folder. Only a link needs the whole way checked again.
    pub(super) fn entry(&self, entry: &DirEntry, opener: &dyn Opener) -> Result<Option<Self>> {
        let kind = entry.file_type()?;
        if kind.is_symlink() {
            return Self::at(&entry.path(), opener);
        }
        if !kind.is_file() && !kind.is_dir() {
            return Ok(None);
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.file, entry.file_name(), flags, Mode::empty())?;
        Self::new(file.into(), self.real.join(entry.file_name())).map(Some)
    }

    fn new(file: File, real: PathBuf) -> Result<Self> {
        let about = file.metadata()?;
        Ok(Self { file, about, real })
    }
}

pub(super) fn make_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Puts a whole new file in place at once, so that no reader sees half of it.
pub(super) fn replace_file(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    make_private_folder(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    fs::set_permissions(file.path(), Permissions::from_mode(mode))?;
    file.as_file().sync_data()?;
    file.persist(path)?;
    Ok(())
}
