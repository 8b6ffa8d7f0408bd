//! Finds what the command is to see: what the user named, and what its repository and its toolchains need.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::facts::{Need, Place, Shape, Why};
use super::paths::place_of;
use super::surveyor::{Ground, Surveyor};
use crate::git::repository::{Repository, claimed_git_dir};
use crate::places;
use crate::spec::{Holding, Home, Loan};
use crate::trust::NSS_FOLDER;

/// Each starts empty. The last three are where the host's daemons keep their sockets.
const OWN_FOLDERS: [&str; 5] = ["/tmp", "/var/tmp", "/dev", "/run", "/var/run"];
/// On NixOS and Guix, every program is found through one of these.
const SYSTEM_LINKS: [&str; 2] = ["/run/current-system", "/run/opengl-driver"];

pub(super) fn add(surveyor: &mut Surveyor<'_>) -> Result<()> {
    for Loan { path, source } in &surveyor.spec.files.lent {
        let missing = path.ancestors().take_while(|above| above.symlink_metadata().is_err());
        let shape = missing
            .last()
            .map_or(Shape::Folder, |first| Shape::Missing { first: first.into() });
        surveyor
            .survey
            .loans
            .push((place_of(path.clone(), shape), source.clone()));
    }
    match &surveyor.ground {
        Ground::Host => add_to_host(surveyor),
        Ground::Shares(shares) => add_shares(surveyor, &shares.clone()),
    }
}

fn add_to_host(surveyor: &mut Surveyor<'_>) -> Result<()> {
    let wishes = &surveyor.spec.files;
    let folder = surveyor.working_folder.clone();
    let own_folders = OWN_FOLDERS
        .iter()
        .filter_map(|path| surveyor.resolver.existing(Path::new(path)));
    surveyor.survey.own_folders = own_folders.map(|place| place.path).collect();
    if !is_the_sandboxs_own(&folder) && folder.parent().is_some() && !folder.starts_with("/sys") {
        surveyor.planted.suspect(&folder);
        surveyor.open(place_of(folder.clone(), Shape::Folder), true, Why::WorkingFolder);
        add_project(surveyor, &folder);
    }
    suspect_all(surveyor, &wishes.write);
    for path in &wishes.write {
        open_named(surveyor, "--write", path, true, Why::WriteFlag)?;
    }
    for path in &wishes.expose {
        open_named(surveyor, "--expose", path, false, Why::ExposeFlag)?;
    }
    if let Some(socket) = &surveyor.spec.ssh.agent_socket {
        open_named(surveyor, "--ssh", socket, false, Why::SshAgent)?;
    }
    for repository in surveyor.repositories.clone() {
        if repository.work_tree != folder {
            surveyor.open(
                place_of(repository.work_tree.clone(), Shape::Folder),
                false,
                Why::Repository,
            );
        }
        open_for_commits(surveyor, &repository, &folder);
    }
    for path in &wishes.shown {
        open_needed(surveyor, path, Why::AgentsSetUp);
        if path.is_dir() {
            surveyor.scope.set_up.push(path.clone());
        }
    }
    for path in SYSTEM_LINKS {
        open_needed(surveyor, Path::new(path), Why::Toolchain);
    }
    open_programs_in_own_folders(surveyor);
    // A script in the host's /tmp could not be run otherwise.
    if let Some(program) = surveyor.spec.command.first().map(Path::new)
        && program.components().count() > 1
        && program.is_file()
    {
        open_needed(surveyor, program, Why::Program);
    }
    let nss_folder = std::env::home_dir().map(|home| home.join(NSS_FOLDER));
    surveyor.survey.nss_folder = nss_folder.and_then(|folder| surveyor.resolver.resolve(&folder));
    match wishes.home {
        Home::Shared => add_shared_home(surveyor),
        Home::Private => add_private_home(surveyor)?,
    }
    Ok(())
}

fn add_shares(surveyor: &mut Surveyor<'_>, shares: &[(PathBuf, bool)]) -> Result<()> {
    let writable = shares.iter().filter(|(_, is_writable)| *is_writable);
    suspect_all(surveyor, &Vec::from_iter(writable.map(|(path, _)| path.clone())));
    let mut sources = Vec::new();
    for (path, is_writable) in shares {
        surveyor.planted.refuse("-v", path)?;
        // What is not on this machine may be on the engine's.
        let Some(place) = surveyor.resolver.existing(path) else {
            continue;
        };
        // A read-only share from elsewhere tends to be a toolchain or data, and can be huge.
        let is_project = *is_writable
            || place.path.starts_with(&surveyor.working_folder)
            || surveyor.working_folder.starts_with(&place.path);
        match place.shape {
            Shape::Folder if is_project => surveyor.scope.project.push(place.path.clone()),
            Shape::Folder if surveyor.spec.files.shown.contains(path) => surveyor.scope.set_up.push(place.path.clone()),
            Shape::Folder => surveyor.scope.further.push(place.path.clone()),
            _ => surveyor.scope.loose_files.push(place.path.clone()),
        }
        sources.push((place.path.clone(), *is_writable));
        surveyor.open(place, *is_writable, Why::Volume);
    }
    for path in &surveyor.spec.files.expose {
        surveyor.planted.refuse("--expose", path)?;
        if let Some(place) = surveyor.resolver.existing(path)
            && sources.iter().any(|(source, _)| place.path.starts_with(source))
        {
            surveyor.open(place, false, Why::ExposeFlag);
        }
    }
    for (source, is_writable) in &sources {
        let Some(repository) = Repository::at(source).filter(Repository::is_linked) else {
            continue;
        };
        surveyor.scope.project.push(repository.common_dir.clone());
        if *is_writable {
            open_for_commits(surveyor, &repository, source);
        } else {
            surveyor.open(
                place_of(repository.common_dir.clone(), Shape::Folder),
                false,
                Why::Repository,
            );
        }
        surveyor.repositories.push(repository);
    }
    Ok(())
}

/// The project is the work tree around the working folder, or else that folder.
fn add_project(surveyor: &mut Surveyor<'_>, folder: &Path) {
    let limits = [&surveyor.survey.homes[..], &surveyor.survey.own_folders].concat();
    let scope = &mut surveyor.scope;
    scope.project.push(folder.into());
    let mut top = folder.to_owned();
    if let Some(repository) = Repository::around(folder, &limits) {
        top = repository.work_tree.clone();
        scope.project.extend([top.clone(), repository.common_dir.clone()]);
        scope.further.extend(repository.other_work_trees());
        surveyor.planted.suspect(&top);
        surveyor.repositories.push(repository);
    }
    // The repositories around a submodule are part of the project too. To search a folder opens nothing.
    let is_below_limits = |above: &&Path| !limits.iter().any(|limit| limit.starts_with(above));
    for above in folder
        .ancestors()
        .take_while(is_below_limits)
        .filter(|above| above.join(".git").exists())
    {
        scope.project.push(above.into());
        scope
            .further
            .extend(claimed_git_dir(above).filter(|git_dir| git_dir.join("HEAD").is_file()));
    }
    // Without a repository to say where the project ends, its `.env` may be in any folder above.

    scope
        .surroundings
        .extend(top.ancestors().skip(1).take_while(is_below_limits).map(PathBuf::from));
}

fn open_for_commits(surveyor: &mut Surveyor<'_>, repository: &Repository, working_folder: &Path) {
    if !repository.is_the_users() || surveyor.is_opened_for_writing(&repository.common_dir) {
        return;
    }
    surveyor.planted.suspect(&repository.common_dir);
    surveyor.open(
        place_of(repository.common_dir.clone(), Shape::Folder),
        true,
        Why::Repository,
    );
    let holding = surveyor.spec.holding;
    let steering = repository
        .steering(working_folder)
        .into_iter()
        .map(|path| (path, Why::RepositorySettings));
    let others = repository
        .main_checkouts_files()
        .into_iter()
        .map(|path| (path, Why::OtherCheckout));
    // Where these are held back, the command can have them, and so `git push -u` works.
    let is_held = |path: &Path| {
        let names = ["commondir", "config", "config.worktree", "hooks"];
        holding != Holding::Nothing && names.iter().any(|name| path == repository.common_dir.join(name))
    };
    for (path, why) in steering.chain(others).filter(|(path, _)| !is_held(path)) {
        if let Some(place) = surveyor.resolver.resolve(&path) {
            surveyor.find(place, Need::Protect, why);
        }
    }
}

/// fnm, Nix and others put a folder under `/run` or `/tmp` on `PATH`. It is shown as a private home shows a toolchain.
fn open_programs_in_own_folders(surveyor: &mut Surveyor<'_>) {
    let own_folders = surveyor.survey.own_folders.clone();
    let is_inside = |path: &PathBuf| own_folders.iter().any(|own| path.starts_with(own));
    let mut on_path = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
    on_path.retain(|folder| {
        let place = surveyor.resolver.existing(folder);
        place.is_some_and(|place| place.trail.iter().any(is_inside))
    });
    if on_path.is_empty() {
        return;
    }
    let only_path = |name: &str| std::env::join_paths(&on_path).ok().filter(|_| name == "PATH");
    let toolchains = places::toolchains(
        &surveyor.survey.homes,
        &own_folders,
        &project_folders(surveyor),
        &only_path,
    );
    for path in &toolchains.paths {
        open_needed(surveyor, path, Why::Toolchain);
    }
}

/// The folders whose links and scripts a sandbox may have written.
fn project_folders(surveyor: &Surveyor<'_>) -> Vec<PathBuf> {
    let openings = surveyor.survey.openings.iter();
    let writable = openings.filter(|own| own.is_writable || own.why == Why::Repository);
    writable.map(|own| own.path.clone()).collect()
}

fn add_shared_home(surveyor: &mut Surveyor<'_>) {
    let homes = surveyor.survey.homes.clone();
    for cache in places::caches(&homes, &|name| std::env::var_os(name)) {
        surveyor.survey.caches.extend(surveyor.resolver.resolve(&cache));
    }
    surveyor
        .scope
        .surroundings
        .extend(homes.iter().filter(|home| home.parent().is_some()).cloned());
    surveyor.scope.homes = homes;
}

fn add_private_home(surveyor: &mut Surveyor<'_>) -> Result<()> {
    let homes = surveyor.survey.homes.clone();
    let is_opened =
        |home: &PathBuf| surveyor.working_folder.parent().is_some() && home.starts_with(&surveyor.working_folder);
    ensure!(
        !homes.iter().any(is_opened),
        "--home private: the working folder holds your home; work in a folder below it"
    );
    let others = places::others_folders()
        .into_iter()
        .filter_map(|path| surveyor.resolver.existing(&path));
    let others = others
        .filter(|place| place.shape == Shape::Folder)
        .map(|place| place.path);
    let absent: Vec<_> = homes
        .iter()
        .cloned()
        .chain(others)
        .filter(|path| path.parent().is_some())
        .collect();

    let project = project_folders(surveyor);
    let toolchains = places::toolchains(&homes, &absent, &project, &|name| std::env::var_os(name));
    for path in &toolchains.paths {
        open_needed(surveyor, path, Why::Toolchain);
    }
    for path in &toolchains.caches {
        let cache = surveyor.trusted_place(path);
        surveyor.survey.caches.extend(cache);
    }
    let git = &surveyor.git_settings;
    let beside = [git.excludes_file(), git.attributes_file(), git.commit_template()];
    for path in git
        .files
        .clone()
        .into_iter()
        .chain(beside.into_iter().flatten())
        .filter(|path| path.is_file())
    {
        open_needed(surveyor, &path, Why::GitSettings);
    }
    // A link on the way to the home may itself be in a folder that is left out.
    if let Some(home) = std::env::home_dir() {
        open_needed(surveyor, &home, Why::Toolchain);
    }
    surveyor.survey.personal_folders = absent;
    Ok(())
}

/// A link in any of them is suspect, whichever is looked at first.
fn suspect_all(surveyor: &mut Surveyor<'_>, writable: &[PathBuf]) {
    for path in writable {
        if surveyor.planted.refuse("", path).is_ok()
            && let Some(Place {
                path,
                shape: Shape::Folder,
                ..
            }) = surveyor.resolver.existing(path)
        {
            surveyor.planted.suspect(&path);
        }
    }
}

fn open_named(surveyor: &mut Surveyor<'_>, flag: &str, path: &Path, is_writable: bool, why: Why) -> Result<()> {
    let shown = path.display();
    surveyor.planted.refuse(flag, path)?;
    path.metadata().with_context(|| format!("{flag} {shown} must exist"))?;
    let place = surveyor
        .resolver
        .existing(path)
        .with_context(|| format!("{flag} {shown} must exist"))?;
    ensure!(
        !is_the_sandboxs_own(&place.path),
        "{flag} {shown}: the sandbox has its own; name a path in /run or /dev"
    );
    if place.shape == Shape::Folder && place.path.parent().is_some() && !place.path.starts_with("/dev") {
        surveyor.scope.further.push(place.path.clone());
    }
    surveyor.open(place, is_writable, why);
    Ok(())
}

fn open_needed(surveyor: &mut Surveyor<'_>, path: &Path, why: Why) {
    let Some(place) = surveyor.trusted_place(path) else {
        return;
    };
    if place.shape == Shape::File {
        surveyor.scope.loose_files.push(place.path.clone());
    }
    surveyor.open(place, false, why);
}

fn is_the_sandboxs_own(path: &Path) -> bool {
    path.starts_with("/proc") || path == Path::new("/run") || path == Path::new("/dev")
}
