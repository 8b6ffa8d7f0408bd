//! Finds what ssh needs in a sandbox: a place for the known hosts, and copies of the site's settings that it will accept.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::facts::{Need, Shape, Why};
use super::surveyor::Surveyor;
use crate::git::read_small_file;
use crate::places::wildcards;
use crate::stand_in::StandIn;
use crate::unfollowed::open_regular;

const SITE_FOLDER: &str = "/etc/ssh";
/// Includes may form a circle, and each copy costs a mount.
const MAX_INCLUDED: usize = 64;

pub(super) fn add(surveyor: &mut Surveyor<'_>) {
    if surveyor.survey.is_for_container {
        return;
    }
    add_known_hosts(surveyor);
    if !rustix::process::geteuid().is_root() {
        copy_included_settings(surveyor);
    }
}

/// ssh looks in the home that the system lists for the user, and libraries in `HOME`.
fn add_known_hosts(surveyor: &mut Surveyor<'_>) {
    let text = &surveyor.spec.ssh.known_hosts;
    if text.is_empty() {
        return;
    }
    let copy = StandIn {
        content: text.clone().into(),
        mode: 0o644,
        ..StandIn::default()
    };
    for home in surveyor.survey.homes.clone() {
        let mut folder = home.join(".ssh");
        // A private home does not have the link that the user's may have.
        if !surveyor.survey.personal_folders.contains(&home) {
            match surveyor.resolver.resolve(&folder) {
                Some(place) if place.shape != Shape::File => folder = place.path,
                _ => continue,
            }
        }
        surveyor
            .survey
            .known_hosts
            .push((folder.join("known_hosts"), copy.clone()));
    }
}

/// ssh refuses to start if it includes a file whose owner, root, is unknown in the sandbox. A copy is the user's own.
fn copy_included_settings(surveyor: &mut Surveyor<'_>) {
    let mut waiting = included_by(&read_small_file(&Path::new(SITE_FOLDER).join("ssh_config")));
    let mut copied = BTreeSet::new();
    while let Some(path) = waiting.pop()
        && copied.len() < MAX_INCLUDED
    {
        let Some(place) = surveyor.trusted_place(&path) else {
            continue;
        };
        // What is not root's needs no copy, and might be a file that must stay hidden.
        let Ok((_, about)) = open_regular(&place.path) else {
            continue;
        };
        if about.uid() != 0 || !copied.insert(place.path.clone()) {
            continue;
        }
        let content = read_small_file(&place.path);
        waiting.extend(included_by(&content));
        let copy = StandIn::like(&about, surveyor.spec.secrets.mask(&content));
        surveyor.find(place, Need::Replace(copy), Why::SshIncludes);
    }
}

/// The paths that the `Include` lines of the site's settings name, under any condition.
fn included_by(settings: &[u8]) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for line in String::from_utf8_lossy(settings).lines() {
        let words = line.split(|mark: char| mark.is_whitespace() || mark == '=' || mark == '"');
        let mut words = words
            .filter(|word| !word.is_empty())
            .take_while(|word| !word.starts_with('#'));
        if words
            .next()
            .is_some_and(|keyword| keyword.eq_ignore_ascii_case("include"))
        {
            paths.extend(words.flat_map(|pattern| wildcards::expand(&Path::new(SITE_FOLDER).join(pattern))));
        }
    }
    paths
}
