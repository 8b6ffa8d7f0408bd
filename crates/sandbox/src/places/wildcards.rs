//! Finds the paths that a shell's pattern, such as `~/.bashrc.d/*.sh`, stands for.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::reading;

/// This many are kept at each step of a pattern, so that `/*/*/*/*` cannot walk the whole disk.
const MAX_MATCHES: usize = 256;

/// A path without wildcards is given back whether or not it exists, and costs no system call.
pub(crate) fn expand(pattern: &Path) -> Vec<PathBuf> {
    if !has_wildcard(pattern) {
        return vec![pattern.into()];
    }
    let mut paths = vec![PathBuf::new()];
    for step in pattern {
        if !has_wildcard(Path::new(step)) {
            for path in &mut paths {
                path.push(step);
            }
            continue;
        }
        let entries = paths.iter().flat_map(|folder| reading::entries(folder));
        let matching = entries.filter(|entry| matches(step.as_bytes(), entry.file_name().as_bytes()));
        paths = matching.take(MAX_MATCHES).map(|entry| entry.path()).collect();
        paths.sort();
    }
    paths
}

/// The folder in which a new file could come to match `pattern`, if that has a wildcard.
pub(super) fn searched_folder(pattern: &Path) -> Option<&Path> {
    let folder = pattern.ancestors().find(|above| !has_wildcard(above))?;
    (folder != pattern).then_some(folder)
}

fn has_wildcard(path: &Path) -> bool {
    path.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte))
}

/// A class such as `[0-9]` is taken to match any one byte, which errs towards finding more.
fn matches(mut pattern: &[u8], mut name: &[u8]) -> bool {
    if name.starts_with(b".") && !pattern.starts_with(b".") {
        return false;
    }
    // After a mismatch only the last `*` needs to take one more byte, which keeps the work quadratic at worst.
    let mut last_star = None;
    while let [byte, rest_of_name @ ..] = name {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            last_star = Some((rest, rest_of_name));
        } else if let Some(rest) = after_matching(pattern, *byte) {
            pattern = rest;
            name = rest_of_name;
        } else if let Some((after_star, untried)) = last_star {
            pattern = after_star;
            name = untried;
            last_star = untried.get(1..).map(|shorter| (after_star, shorter));
        } else {
            return false;
        }
    }
    pattern.iter().all(|byte| *byte == b'*')
}

fn after_matching(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (first, rest) = pattern.split_first()?;
    if *first == b'['
        && let Some(end) = memchr::memchr(b']', rest)
    {
        return rest.get(end + 1..);
    }
    (*first == b'?' || *first == byte).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn names_match_as_in_a_shell() {
        for (pattern, name, expected) in [
            ("*", "a", true),
            ("*", ".a", false),
            (".*", ".a", true),
            ("*.sh", "a.sh.sh", true),
            ("*.sh", "a.shx", false),
            ("a*b*c", "abbxc", true),
            ("a*b*c", "abbx", false),
            ("[0-9]?-*", "10-keys", true),
            ("a?", "a", false),
        ] {
            assert_eq!(
                matches(pattern.as_bytes(), name.as_bytes()),
                expected,
                "{pattern} {name}"
            );
        }
    }
}
