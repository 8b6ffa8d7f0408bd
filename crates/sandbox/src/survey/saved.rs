//! Finds the credential files that were opened by name and that the command may save anew.
//!
//! A mount of one file refuses the rename with which most programs save it, and a login that was renewed would be lost.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::facts::{Savable, Survey, Why};
use crate::places;
use crate::stand_in::StandIn;
use crate::unfollowed::open_regular;

/// A larger file is no login, and stays a mount.
const MAX_SIZE: u64 = 4 << 20;

pub(super) fn add(survey: &mut Survey) {
    let is_any_named = survey.openings.iter().any(|own| is_flag(own.why));
    if survey.is_for_container || !is_any_named {
        return;
    }
    let logins = places::self_renewing_logins(&survey.homes, &|name| std::env::var_os(name));
    let logins: Vec<PathBuf> = logins.iter().filter_map(|path| path.canonicalize().ok()).collect();
    for opening in survey.openings.iter().filter(|own| is_flag(own.why)) {
        let path = &opening.path;
        let is_login = logins.contains(path);
        if (is_login || opening.why == Why::ExposeFlag || is_for_credentials(survey, path))
            && let Some(content) = content_of(path)
        {
            survey.savable.push(Savable {
                path: path.clone(),
                content,
                renews_itself: is_login,
            });
        }
    }
}

fn is_flag(why: Why) -> bool {
    matches!(why, Why::ExposeFlag | Why::WriteFlag)
}

fn is_for_credentials(survey: &Survey, path: &Path) -> bool {
    let is_found = survey.findings.iter().any(|finding| match finding.why {
        Why::CredentialStore => path.starts_with(&finding.place.path),
        Why::HoldsCredential => path == finding.place.path,
        _ => false,
    });
    is_found || survey.snapshots.iter().any(|(settings, _)| settings == path)
}

/// A database is changed in place and under locks, so only text counts.
fn content_of(path: &Path) -> Option<StandIn> {
    // To open a device may be to start it.
    if !path.is_file() {
        return None;
    }
    let (file, about) = open_regular(path).ok().filter(|(_, about)| about.len() <= MAX_SIZE)?;
    let mut content = Vec::new();
    file.take(MAX_SIZE).read_to_end(&mut content).ok()?;
    (!content.contains(&0)).then(|| StandIn::like(&about, content))
}
