//! Lets the program that loads a policy decide how the files that it names are opened.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use crackbox_relay::text_file;

/// Far more than any policy or bundle of roots, and little enough to hold in memory.
const MAX_SIZE: u64 = 64 << 20;

/// Opens files for reading, or refuses to. An error that is not an [`io::Error`] is a refusal.
///
/// `what` is the flag, key or variable that named the file.
pub trait Opener: Send + Sync {
    /// Opens a policy file, or a file of certificates.
    fn open_settings(&self, what: &str, path: &Path) -> Result<File>;
    /// Opens a file that holds a secret's value.
    fn open_secret(&self, what: &str, path: &Path) -> Result<File>;

    /// Opens such a file to write a renewed value into it.
    fn edit_secret(&self, _what: &str, path: &Path) -> Result<File> {
        Ok(File::options().write(true).open(path)?)
    }

    /// Whether a policy file is in the user's own configuration, where no project and no sandbox has a say.
    fn is_users_own(&self, _path: &Path) -> bool {
        false
    }

    /// Whether a sandbox can write, or could have written, what is at `path`.
    fn is_in_reach(&self, _path: &Path) -> bool {
        false
    }

    /// A shell that will run `line` outside the sandbox. Unless it `has_terminal`, it leads a process group.
    fn command_outside(&self, _line: &str, _has_terminal: bool) -> Result<Command> {
        bail!("this program runs no commands")
    }

    /// A process that outlives this one, and calls `serve_as_refresh_helper`. With none, a thread does its work.
    fn refresh_helper(&self) -> Option<Command> {
        None
    }
}

/// Opens whatever a path leads to.
pub(super) struct AnyFile;

impl Opener for AnyFile {
    fn open_settings(&self, _: &str, path: &Path) -> Result<File> {
        Ok(File::open(path)?)
    }

    fn open_secret(&self, _: &str, path: &Path) -> Result<File> {
        Ok(File::open(path)?)
    }
}

/// The text of the file that an [`Opener`] gave for `path`.
pub(crate) fn text_of(opened: Result<File>, path: &Path) -> Result<String> {
    let text = opened.and_then(|file| Ok(read_and_decode(file)?));
    text.with_context(|| format!("cannot read {}", path.display()))
}

fn read_and_decode(file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    text_file::decode(&bytes).ok_or_else(|| io::Error::other("it is not UTF-8 or UTF-16 text; save it as UTF-8"))
}
