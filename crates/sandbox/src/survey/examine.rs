//! Reads one file, and says what a sandbox may see of it.

use std::io::{self, Read};

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::facts::{Need, Obstacle, Why};
use super::paths::is_the_users;
use crate::redact::{self, Redacted};
use crate::spec::Secrets;
use crate::stand_in::StandIn;
use crate::unfollowed::open_regular;

/// A larger file is read only while the allowance for large files lasts, and is hidden rather than copied.
const MAX_ORDINARY: u64 = 1 << 20;
/// A larger file that a shell reads is a program, to which no login is added.
const MAX_SNAPSHOT: u64 = 64 * 1024;
/// How gzip, zip, zstd, xz, bzip2 and 7-Zip files start.
const COMPRESSED_STARTS: [&[u8]; 6] = [
    b"\x1f\x8b",
    b"PK\x03\x04",
    b"\x28\xb5\x2f\xfd",
    b"\xfd7zXZ\0",
    b"BZh91AY",
    b"7z\xbc\xaf",
];

pub(crate) enum Verdict {
    Harmless,
    /// A file of settings that has no credential yet, as it is now.
    HarmlessSoFar(StandIn),
    Found(Need, Why),
    Unsearched(Obstacle),
}

/// Its allowances keep a start short, and the copies small, however much there is to read.
pub(crate) struct Examiner<'a> {
    secrets: &'a dyn Secrets,
    pub(crate) has_secrets: bool,
    ordinary_bytes: Allowance,
    large_bytes: Allowance,
    copied_bytes: Allowance,
}

struct Allowance(AtomicU64);

impl<'a> Examiner<'a> {
    pub(crate) fn new(secrets: &'a dyn Secrets) -> Self {
        Self {
            secrets,
            has_secrets: !secrets.placeholders().is_empty(),
            ordinary_bytes: Allowance::mebibytes(1024),
            large_bytes: Allowance::mebibytes(16),
            copied_bytes: Allowance::mebibytes(16),
        }
    }

    /// `named` is the path that people know the file by. With `is_settings`, other credentials than the run's count too.
    pub(crate) fn examine(&self, path: &Path, named: &Path, is_settings: bool, buffer: &mut Vec<u8>) -> Verdict {
        if !is_settings && !self.has_secrets {
            return Verdict::Harmless;
        }
        let (mut file, about) = match open_regular(path) {
            Ok(opened) => opened,
            // The sandbox could give itself the right to read it.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && is_the_users(path) => {
                return Verdict::Found(Need::Hide, Why::Unreadable);
            }
            Err(_) => return Verdict::Harmless,
        };
        let is_large = about.len() > MAX_ORDINARY;
        let allowance = if is_large {
            &self.large_bytes
        } else {
            &self.ordinary_bytes
        };
        if !allowance.take(about.len()) {
            return match is_settings {
                true => Verdict::Found(Need::Hide, Why::Unreadable),
                false => Verdict::Unsearched(Obstacle::TooLarge),
            };
        }
        buffer.resize(about.len() as usize, 0);
        if file.read_exact(buffer).is_err() {
            return Verdict::Found(Need::Hide, Why::Unreadable);
        }
        let holds_secret = self.has_secrets && self.secrets.are_in(buffer);
        if !holds_secret && !is_settings {
            let is_compressed = COMPRESSED_STARTS.iter().any(|start| buffer.starts_with(start));
            return if is_compressed {
                Verdict::Unsearched(Obstacle::Compressed)
            } else {
                Verdict::Harmless
            };
        }
        let why = if holds_secret {
            Why::HoldsSecret
        } else {
            Why::HoldsCredential
        };
        match redact::usable_copy(named, buffer, self.secrets) {
            Redacted::Unchanged if !holds_secret && about.len() <= MAX_SNAPSHOT => {
                Verdict::HarmlessSoFar(StandIn::like(&about, buffer.clone()))
            }
            Redacted::Unchanged if !holds_secret => Verdict::Harmless,
            Redacted::Copy(content) if self.copied_bytes.take(content.len() as u64) => {
                let stand_in = StandIn::like(&about, content);
                Verdict::Found(Need::Replace(stand_in), why)
            }
            _ => Verdict::Found(Need::Hide, why),
        }
    }
}

impl Allowance {
    fn mebibytes(count: u64) -> Self {
        Self(AtomicU64::new(count << 20))
    }

    /// Returns whether that much was left.
    fn take(&self, bytes: u64) -> bool {
        self.0
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes))
            .is_ok()
    }
}
