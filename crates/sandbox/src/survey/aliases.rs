//! The other paths to a file, where its file system or a folder of it is mounted more than once.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The file systems by which WSL, or a machine that can also start Windows, shows a Windows drive.
const WINDOWS_KINDS: [&str; 6] = ["9p", "drvfs", "fuseblk", "ntfs", "ntfs3", "virtiofs"];

pub(super) struct MountTable(Vec<Mounted>);

struct Mounted {
    device: String,
    /// The folder of the file system that is mounted.
    source: PathBuf,
    at: PathBuf,
    kind: String,
}

impl MountTable {
    pub(super) fn read() -> Self {
        Self::parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
    }

    fn parse(table: &[u8]) -> Self {
        let mounts = table.split(|byte| *byte == b'\n').filter_map(|line| {
            let mut fields = line.split(|byte| *byte == b' ').skip(2);
            let device = String::from_utf8_lossy(fields.next()?).into_owned();
            Some(Mounted {
                device,
                source: unescaped(fields.next()?),
                at: unescaped(fields.next()?),
                kind: String::from_utf8_lossy(fields.skip_while(|field| *field != b"-").nth(1).unwrap_or_default())
                    .into(),
            })
        });
        Self(mounts.collect())
    }

    /// Where a Windows drive may be: WSL's usual place for the first one, and each mount of a kind that fits.
    pub(super) fn possible_windows_drives(&self) -> BTreeSet<PathBuf> {
        let fitting = self
            .0
            .iter()
            .filter(|mount| WINDOWS_KINDS.contains(&mount.kind.as_str()));
        fitting.map(|mount| mount.at.clone()).chain(["/mnt/c".into()]).collect()
    }

    /// The other paths to `path`, and to parts of it.
    pub(super) fn aliases(&self, path: &Path) -> Vec<PathBuf> {
        let mut aliases = self.candidates(path);
        // Another mount may lie over either of the two.
        aliases.retain(|(alias, original)| is_same(alias, original));
        aliases.into_iter().map(|(alias, _)| alias).collect()
    }

    /// Each alias, with the path at or below `path` that it stands for.
    fn candidates(&self, path: &Path) -> Vec<(PathBuf, PathBuf)> {
        let above = self.0.iter().filter(|mount| path.starts_with(&mount.at));
        let Some(own) = above.max_by_key(|mount| mount.at.as_os_str().len()) else {
            return Vec::new();
        };
        let mut others = self
            .0
            .iter()
            .filter(|mount| mount.device == own.device && mount.at != own.at)
            .peekable();
        if others.peek().is_none() {
            return Vec::new();
        }
        let in_file_system = rebased(path, &own.at, &own.source).unwrap_or_default();
        let mut candidates = Vec::new();
        for other in others {
            if let Some(alias) = rebased(&in_file_system, &other.source, &other.at) {
                candidates.push((alias, path.into()));
            } else if let Some(part) = rebased(&other.source, &in_file_system, path) {
                candidates.push((other.at.clone(), part));
            }
        }
        candidates.retain(|(alias, _)| !alias.starts_with(path));
        candidates
    }
}

/// The path with `to` in place of its start `from`.
fn rebased(path: &Path, from: &Path, to: &Path) -> Option<PathBuf> {
    Some(to.iter().chain(path.strip_prefix(from).ok()?).collect())
}

/// Whether the two are one file, or would be if it were made.
fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.symlink_metadata().ok().map(|about| (about.dev(), about.ino()));
    let mut pairs = one.ancestors().map(identity).zip(other.ancestors().map(identity));
    pairs
        .find(|pair| *pair != (None, None))
        .is_some_and(|(one, other)| one == other)
}

/// The kernel writes white space and backslashes in a path as a backslash and three octal digits.
fn unescaped(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        match digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()) {
            Some(byte) => {
                bytes.push(byte);
                field = &rest[3..];
            }
            None => {
                bytes.push(*first);
                field = rest;
            }
        }
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_windows_drive_is_known_by_its_file_system() {
        let table = MountTable::parse(b"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:9 / /d rw shared:4 - 9p D: rw\n");
        assert_eq!(
            table.possible_windows_drives(),
            ["/d", "/mnt/c"].map(PathBuf::from).into()
        );
    }

    #[test]
    fn a_path_has_an_alias_in_each_other_mount_of_it_or_of_a_part() {
        let table = MountTable::parse(
            b"1 0 8:1 /@root / rw\n2 1 8:1 /@home /home rw\n3 1 8:1 / /mnt/whole\\040disk rw\n\
              4 1 8:1 /@home/ann/.ssh/keys /srv/keys rw\n5 1 8:2 / /data rw\n",
        );
        let aliases = |path: &str| Vec::from_iter(table.candidates(path.as_ref()).into_iter().map(|(alias, _)| alias));
        assert_eq!(
            aliases("/home/ann/.ssh"),
            ["/mnt/whole disk/@home/ann/.ssh", "/srv/keys"].map(PathBuf::from)
        );
        assert_eq!(aliases("/data/key"), Vec::<PathBuf>::new());
    }
}
