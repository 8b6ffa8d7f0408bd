//! Finds what is kept from the command by its name: credential stores, sockets, `--hide`, and the run's own files.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rustix::fs::Access;

use super::aliases::MountTable;
use super::facts::{Need, Place, Shape, Why};
use super::paths::{is_the_systems, place_of};
use super::surveyor::Surveyor;
use super::{patterns, sockets};
use crate::places;

/// How far a hidden folder is looked into for links that lead out of it. Keys are near the top.
const MAX_INNER_ENTRIES: usize = 128;
const MAX_INNER_DEPTH: usize = 2;

pub(super) fn add(surveyor: &mut Surveyor<'_>, mounts: &MountTable) -> Result<()> {
    let wishes = &surveyor.spec.files;
    let homes = surveyor.survey.homes.clone();
    let variables = |name: &str| std::env::var_os(name);
    for path in places::credential_stores(&homes, &variables) {
        if let Some(place) = surveyor.resolver.resolve(&path) {
            hide_store(surveyor, place);
        }
    }
    for drive in mounts.possible_windows_drives() {
        add_windows_homes(surveyor, &drive);
    }
    // What the user cannot read, the command cannot either.
    for path in places::SYSTEM_CREDENTIALS
        .iter()
        .filter(|path| rustix::fs::access(**path, Access::READ_OK).is_ok())
    {
        find_existing(surveyor, Path::new(path), Need::Hide, Why::SystemCredential);
    }
    for path in sockets::bound().into_iter().chain(sockets::named_by_variables()) {
        if sockets::is_socket(&path) {
            find_existing(surveyor, &path, Need::Hide, Why::Socket);
        }
    }
    for path in &wishes.state {
        if let Some(place) = surveyor.resolver.resolve(path) {
            surveyor.scope.hidden.insert(place.path.clone());
            surveyor.find(place, Need::Hide, Why::State);
        }
    }
    add_wished(surveyor)?;
    for path in &wishes.protect {
        surveyor.scope.hidden_files.extend(path.canonicalize());
        find_existing(surveyor, path, Need::Protect, Why::RunsFile);
    }
    if let Ok(program) = std::env::current_exe() {
        find_existing(surveyor, &program, Need::Protect, Why::RunsFile);
    }
    if homes.iter().any(|home| surveyor.is_opened_for_writing(home)) {
        for path in places::start_up_files(&homes, &variables) {
            if let Some(place) = surveyor.resolver.resolve(&path) {
                surveyor.find(place, Need::Protect, Why::StartUpFile);
            }
        }
    }

    let settings = &mut surveyor.scope.settings_files;
    settings.extend(places::settings_files(&homes, &surveyor.working_folder, &variables));
    settings.extend(surveyor.git_settings.files.iter().cloned());
    for repository in &surveyor.repositories {
        settings.extend(repository.config().files);
    }
    Ok(())
}

fn add_windows_homes(surveyor: &mut Surveyor<'_>, drive: &Path) {
    let Some(drive) = surveyor.resolver.existing(drive) else {
        return;
    };
    let homes = places::windows::homes_on(&drive.path);
    if homes.is_empty() {
        return;
    }
    for path in places::windows::stores_in(&homes) {
        if let Some(place) = surveyor.resolver.resolve(&path) {
            hide_store(surveyor, place);
        }
    }
    let settings = homes.iter().flat_map(|home| places::windows::settings_in(home));
    surveyor.scope.settings_files.extend(settings);
    surveyor.survey.windows_drives.push(drive.path);
}

fn add_wished(surveyor: &mut Surveyor<'_>) -> Result<()> {
    let writable = surveyor.survey.openings.iter().filter(|own| own.why.is_named_by_user());
    let writable = writable.filter(|own| own.is_writable || own.why == Why::Volume);
    let folders: Vec<_> = writable
        .map(|own| own.path.clone())
        .filter(|path| path.parent().is_some())
        .collect();
    let matches = patterns::find(&surveyor.spec.files.hide, &folders, &mut surveyor.resolver)?;
    surveyor.survey.unmatched = matches.unmatched;
    for place in matches.places {
        ensure!(
            place.path.parent().is_some(),
            "/ cannot be hidden or exposed; name a folder in it"
        );
        if place.shape == Shape::File {
            surveyor.scope.hidden_files.push(place.path.clone());
        } else if !surveyor
            .survey
            .openings
            .iter()
            .any(|own| own.path.starts_with(&place.path))
        {
            surveyor.scope.hidden.insert(place.path.clone());
        }
        surveyor.find(place, Need::Hide, Why::HideFlag);
    }
    for place in matches.missing {
        surveyor.find(place, Need::Hide, Why::HideFlag);
    }
    Ok(())
}

fn hide_store(surveyor: &mut Surveyor<'_>, place: Place) {
    // People call a virtual environment `.env` too.
    let is_virtual_environment = place.shape == Shape::Folder && place.path.join("pyvenv.cfg").exists();
    if is_virtual_environment || !may_be_credential(surveyor, &place.path) {
        return;
    }
    let is_named = surveyor
        .survey
        .openings
        .iter()
        .any(|own| own.path == place.path && own.why.is_named_by_user());
    match place.shape {
        _ if is_named => {}
        Shape::File => surveyor.scope.hidden_files.push(place.path.clone()),
        Shape::Folder => {
            surveyor.scope.hidden.insert(place.path.clone());
            hide_what_it_leads_to(surveyor, &place.path);
        }
        Shape::Missing { .. } => {}
    }
    surveyor.find(place, Need::Hide, Why::CredentialStore);
}

/// People link keys into `~/.ssh` from where they really keep them.
fn hide_what_it_leads_to(surveyor: &mut Surveyor<'_>, store: &Path) {
    let mut folders = std::collections::VecDeque::from([(store.to_owned(), 1)]);
    let mut room = MAX_INNER_ENTRIES;
    while let Some((folder, depth)) = folders.pop_front()
        && room > 0
    {
        for entry in folder.read_dir().into_iter().flatten().flatten().take(room) {
            room -= 1;
            let Ok(kind) = entry.file_type() else { continue };
            if kind.is_dir() && depth < MAX_INNER_DEPTH {
                folders.push_back((entry.path(), depth + 1));
            } else if kind.is_file() && depth == 1 {
                surveyor.scope.hidden_files.push(entry.path());
            } else if kind.is_symlink()
                && let Some(target) = surveyor.resolver.existing(&entry.path())
                && !target.path.starts_with(store)
                && !is_the_systems(&target.path)
                && may_be_credential(surveyor, &target.path)
            {
                let place = place_of(target.path, target.shape);
                surveyor.find(place, Need::Hide, Why::CredentialStore);
            }
        }
    }
}

/// A variable or a link may lead to a folder that the run cannot do without.
fn may_be_credential(surveyor: &Surveyor<'_>, path: &Path) -> bool {
    let mut needed = surveyor.survey.homes.iter().chain(&surveyor.survey.own_folders);
    path.parent().is_some() && !needed.any(|folder: &PathBuf| folder.starts_with(path))
}

fn find_existing(surveyor: &mut Surveyor<'_>, path: &Path, need: Need, why: Why) {
    if let Some(place) = surveyor.resolver.existing(path) {
        surveyor.find(place, need, why);
    }
}
