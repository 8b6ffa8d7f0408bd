//! Lists the files that a repository tracks, from its index. The format is in gitformat-index(5).

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::repository::Repository;
use super::small_file;

/// Enough for millions of files.
pub(crate) const MAX_INDEX: u64 = 512 << 20;
/// An entry starts with ten numbers of four bytes, of which the seventh is its mode.
const STAT_SIZE: usize = 40;
const MODE_OFFSET: usize = 24;
const EXTENDED_FLAG: u16 = 0x4000;
const MAX_PATH: usize = 4096;

/// Calls `visit` with the path and the mode of each tracked file.
pub(crate) fn for_each_tracked(repository: &Repository, mut visit: impl FnMut(&Path, u32)) {
    let is_sha256 = repository.config().get("extensions.objectformat") == Some("sha256");
    let hash_size = if is_sha256 { 32 } else { 20 };
    for file in repository.git_dir.read_dir().into_iter().flatten().flatten() {
        // A split index keeps most of its entries in a second file.
        let name = file.file_name();
        if (name == "index" || name.as_bytes().starts_with(b"sharedindex."))
            && let Some(index) = small_file::read_up_to(&file.path(), MAX_INDEX)
        {
            read_entries(&index, hash_size, &mut |path, mode, _| visit(path, mode));
        }
    }
}

/// All that an index of SHA-1 objects says of the next commit, without what it remembers of the work tree.
pub(crate) fn staged(index: &[u8]) -> Option<Vec<u8>> {
    let mut staged = Vec::new();
    let mut is_plain = true;
    read_entries(index, 20, &mut |path, mode, object_and_flags| {
        // A split index leaves names out, and one of other objects is misread here. No file has such a mode.
        is_plain &= !path.as_os_str().is_empty() && mode & !0o170_777 == 0;
        staged.extend(mode.to_be_bytes());
        staged.extend(object_and_flags);
        staged.extend(path.as_os_str().as_bytes());
        staged.push(0);
    })?;
    is_plain.then_some(staged)
}

/// Stops, with `None`, where the file is damaged. `visit` also gets the bytes that name the object, with the flags.
fn read_entries(index: &[u8], hash_size: usize, visit: &mut impl FnMut(&Path, u32, &[u8])) -> Option<()> {
    let header = index.strip_prefix(b"DIRC")?;
    let version = number_at(header, 0)?;
    let count = number_at(header, 4)?;
    let mut rest = header.get(8..)?;
    let mut path = Vec::new();
    for _ in 0..count {
        let mode = number_at(rest, MODE_OFFSET)?;
        let flags = u16::from_be_bytes(*rest.get(STAT_SIZE + hash_size..)?.first_chunk()?);
        let mut start = STAT_SIZE + hash_size + if flags & EXTENDED_FLAG == 0 { 2 } else { 4 };
        let object_and_flags = rest.get(STAT_SIZE..start)?;
        // From version 4, a path is given as a change to the one before.
        let kept = if version < 4 {
            0
        } else {
            path.len().checked_sub(variable_number(rest, &mut start)?)?
        };
        let length = memchr::memchr(0, rest.get(start..)?).filter(|length| kept + length <= MAX_PATH)?;
        path.truncate(kept);
        path.extend_from_slice(&rest[start..start + length]);
        visit(Path::new(OsStr::from_bytes(&path)), mode, object_and_flags);
        let end = start + length + 1;
        rest = rest.get(if version < 4 { end.next_multiple_of(8) } else { end }..)?;
    }
    Some(())
}

fn number_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Seven bits to a byte, the high bit set on all but the last. Each further byte also adds one, so no number has two forms.
fn variable_number(bytes: &[u8], offset: &mut usize) -> Option<usize> {
    let mut number: usize = 0;
    loop {
        let byte = *bytes.get(*offset)?;
        *offset += 1;
        number = number.checked_add(usize::from(byte & 0x7f))?;
        if byte & 0x80 == 0 {
            return Some(number);
        }
        number = number.checked_add(1)?.checked_mul(0x80)?;
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn every_version_of_the_index_lists_the_same_files() {
        let long = "d".repeat(200);
        for steps in [
            "git init -q; git add .",
            "git init -q; git add -N .",
            "git init -q; git add .; git update-index --index-version 4",
            "git init -q --object-format=sha256; git add .",
        ] {
            let folder = tempfile::tempdir().unwrap();
            let script = format!("set -e; mkdir {long}; touch a {long}/b z; chmod +x z; {steps}");
            assert!(
                Command::new("sh")
                    .args(["-c", &script])
                    .current_dir(&folder)
                    .status()
                    .unwrap()
                    .success()
            );
            let mut found = Vec::new();
            let repository = Repository::at(&folder.path().canonicalize().unwrap()).unwrap();
            for_each_tracked(&repository, |path, mode| {
                found.push(format!("{mode:o} {}", path.display()))
            });
            assert_eq!(found, ["100644 a", &format!("100644 {long}/b"), "100755 z"], "{steps}");
        }
    }
}
