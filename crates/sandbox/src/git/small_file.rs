//! Reads one of git's files, which a sandbox may have replaced with something endless.

use std::fs::OpenOptions;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::OFlags;

/// Settings, pointers and lists of patterns are far smaller.
pub(crate) const MAX_SMALL: u64 = 1 << 20;

/// The file's bytes, or none if it is missing, too large or not a regular file.
pub(crate) fn read(path: &Path) -> Vec<u8> {
    read_up_to(path, MAX_SMALL).unwrap_or_default()
}

pub(super) fn read_up_to(path: &Path, most: u64) -> Option<Vec<u8>> {
    let about = path
        .metadata()
        .ok()
        .filter(|about| about.is_file() && about.len() <= most)?;
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(OFlags::NONBLOCK.bits() as i32)
        .open(path)
        .ok()?;
    let mut bytes = Vec::with_capacity(about.len() as usize);
    file.take(most).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
