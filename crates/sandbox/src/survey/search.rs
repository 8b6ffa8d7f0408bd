//! Searches the project, and the places where tools keep their settings, for the run's secrets and other credentials.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::examine::{Examiner, Verdict};
use super::facts::{Finding, Need, Place, Shape, Unsearched, Why};
use super::paths::{Resolver, is_the_systems, place_of};
use super::sockets;
use super::walk::{Pass, Walk};
use crate::redact;
use crate::stand_in::StandIn;

const EVERY_LEVEL: usize = usize::MAX;
const MAX_PROJECT_ENTRIES: usize = 200_000;
/// Dependencies and build output seldom hold a key and can be endless, so they share a small allowance.
const MAX_BULKY_ENTRIES: usize = 2_000;
/// Plugins are whole repositories, and an agent's start must not depend on their size.
const MAX_SET_UP_ENTRIES: usize = 300;
const MAX_SETTINGS_ENTRIES: usize = 4_000;
/// These folders of a home hold programs and downloads, so only their top is searched.
const MOSTLY_PROGRAMS: [&str; 14] = [
    ".asdf",
    ".bun",
    ".cache",
    ".local",
    ".npm",
    ".nvm",
    ".oh-my-zsh",
    ".pyenv",
    ".rbenv",
    ".rustup",
    ".sdkman",
    ".var",
    ".vscode-server",
    ".wine",
];
/// A thread takes this many files at a time, and fewer are not worth starting one for.
const BATCH: usize = 128;
const MAX_THREADS: usize = 8;

/// Where to search.
#[derive(Default)]
pub(super) struct Scope {
    /// These are searched whole.
    pub(super) project: Vec<PathBuf>,
    /// These are searched as far as the allowance for bulky folders goes.
    pub(super) further: Vec<PathBuf>,
    /// The folders of an agent's set-up, which have an allowance of their own.
    pub(super) set_up: Vec<PathBuf>,
    /// Only the files directly in these are searched.
    pub(super) surroundings: Vec<PathBuf>,
    /// The homes whose dot folders are searched.
    pub(super) homes: Vec<PathBuf>,
    /// Files that are known to mix settings with logins.
    pub(super) settings_files: Vec<PathBuf>,
    /// Other single files.
    pub(super) loose_files: Vec<PathBuf>,
    /// These are hidden whole, so they need no search.
    pub(super) hidden: HashSet<PathBuf>,
    /// Files that are hidden or protected, whose other names must be hidden too.
    pub(super) hidden_files: Vec<PathBuf>,
}

#[derive(Default)]
pub(super) struct Results {
    pub(super) findings: Vec<Finding>,
    pub(super) unsearched: Vec<Unsearched>,
    pub(super) snapshots: Vec<(PathBuf, StandIn)>,
    pub(super) work_trees: Vec<PathBuf>,
}

pub(super) fn search(scope: Scope, examiner: &Examiner<'_>, resolver: &mut Resolver) -> Results {
    let shared_inodes = shared_inodes(&scope.hidden_files);
    let mut walk = walk(&scope, examiner.has_secrets, &shared_inodes);
    let mut results = Results {
        unsearched: std::mem::take(&mut walk.unsearched),
        ..Results::default()
    };

    let mut buffer = Vec::new();
    let known = scope.settings_files.iter().map(|path| (path, true));
    let linked = walk
        .links
        .iter()
        .chain(&scope.loose_files)
        .map(|path| (path, redact::is_settings_file(path)));
    for (named, is_settings) in known.chain(linked) {
        if (is_settings || examiner.has_secrets)
            && let Some(place) = resolver.existing(named)
            && place.shape == Shape::File
            && !["/proc", "/sys", "/dev"]
                .iter()
                .any(|kernels| place.path.starts_with(kernels))
        {
            let verdict = examiner.examine(&place.path, named, is_settings, &mut buffer);
            results.note(place, verdict);
        }
    }
    for (path, verdict) in examine_all(&walk.files, examiner) {
        results.note(place_of(path.clone(), Shape::File), verdict);
    }

    for path in walk
        .namesakes
        .into_iter()
        .filter(|path| !scope.hidden_files.contains(path))
    {
        if path
            .metadata()
            .is_ok_and(|about| shared_inodes.contains(&(about.dev(), about.ino())))
        {
            results.note(
                place_of(path, Shape::File),
                Verdict::Found(Need::Hide, Why::HoldsCredential),
            );
        }
    }
    for path in walk.sockets.into_iter().filter(|path| sockets::is_live(path)) {
        results.note(place_of(path, Shape::File), Verdict::Found(Need::Hide, Why::Socket));
    }
    for path in walk.shut {
        results.note(
            place_of(path, Shape::Folder),
            Verdict::Found(Need::Hide, Why::Unreadable),
        );
    }
    if !examiner.has_secrets {
        results.unsearched.clear();
    }
    results.work_trees = walk.work_trees;
    results
}

fn walk(scope: &Scope, has_secrets: bool, shared_inodes: &HashSet<(u64, u64)>) -> Walk {
    let whole = |folders: &[PathBuf]| Vec::from_iter(folders.iter().map(|folder| (folder.clone(), EVERY_LEVEL)));
    let mut walk = Walk {
        done: scope.hidden.clone(),
        sought_inodes: shared_inodes.iter().map(|(_, inode)| *inode).collect(),
        ..Walk::default()
    };
    walk.run(Pass {
        roots: whole(&scope.project),
        max_entries: MAX_PROJECT_ENTRIES,
        enters_bulky: false,
    });

    let mut roots = whole(&scope.further);
    roots.extend(whole(&walk.bulky));
    roots.extend(whole(&linked_folders(&walk.links, &scope.project)));
    walk.run(Pass {
        roots,
        max_entries: MAX_BULKY_ENTRIES,
        enters_bulky: true,
    });

    walk.run(Pass {
        roots: whole(&scope.set_up),
        max_entries: MAX_SET_UP_ENTRIES,
        enters_bulky: true,
    });

    let mut roots = Vec::from_iter(scope.surroundings.iter().map(|folder| (folder.clone(), 1)));
    if has_secrets {
        roots.extend(scope.homes.iter().flat_map(|home| settings_folders(home)));
    }
    walk.run(Pass {
        roots,
        max_entries: MAX_SETTINGS_ENTRIES,
        enters_bulky: false,
    });
    walk
}

/// The folders outside the project that links in it lead to, short of the system's own and those above it.
fn linked_folders(links: &[PathBuf], project: &[PathBuf]) -> Vec<PathBuf> {
    let is_apart = |target: &PathBuf| {
        !project
            .iter()
            .any(|own| own.starts_with(target) || target.starts_with(own))
    };
    let targets = links
        .iter()
        .filter(|link| link.is_dir())
        .flat_map(|link| link.canonicalize());
    targets
        .filter(|target| is_apart(target) && !is_the_systems(target))
        .collect()
}

/// The dot folders of a home, each with the number of levels in which tools keep their settings.
fn settings_folders(home: &Path) -> Vec<(PathBuf, usize)> {
    let mut folders = Vec::new();
    for entry in home.read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') || name == ".git" {
            continue;
        }
        // People who keep their settings in a repository link to them.
        if let Ok(folder) = entry.path().canonicalize()
            && folder.is_dir()
            && !home.starts_with(&folder)
        {
            let levels = match name.as_str() {
                ".config" => 3,
                name if MOSTLY_PROGRAMS.contains(&name) => 1,
                _ => 2,
            };
            folders.push((folder, levels));
        }
    }
    if let Some(moved) = std::env::var_os("XDG_CONFIG_HOME").and_then(|folder| std::fs::canonicalize(folder).ok()) {
        folders.push((moved, 3));
    }
    folders
}

/// The device and inode of each of these files that has a second name.
fn shared_inodes(files: &[PathBuf]) -> HashSet<(u64, u64)> {
    let shared = files
        .iter()
        .flat_map(|file| file.metadata())
        .filter(|about| about.is_file() && about.nlink() > 1);
    shared.map(|about| (about.dev(), about.ino())).collect()
}

/// The verdicts that are not harmless, in no order.
fn examine_all<'a>(files: &'a [PathBuf], examiner: &Examiner<'_>) -> Vec<(&'a PathBuf, Verdict)> {
    let batches = Vec::from_iter(files.chunks(BATCH));
    let taken = AtomicUsize::new(0);
    let work = || {
        let mut verdicts = Vec::new();
        let mut buffer = Vec::new();
        while let Some(batch) = batches.get(taken.fetch_add(1, Relaxed)) {
            for path in *batch {
                match examiner.examine(path, path, redact::is_settings_file(path), &mut buffer) {
                    Verdict::Harmless => {}
                    verdict => verdicts.push((path, verdict)),
                }
            }
        }
        verdicts
    };
    let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let threads = if batches.len() > 1 {
        cores().min(MAX_THREADS).min(batches.len())
    } else {
        1
    };
    std::thread::scope(|scope| {
        let others = Vec::from_iter((1..threads).map(|_| scope.spawn(work)));
        let mut verdicts = work();
        for other in others {
            verdicts.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        verdicts
    })
}

impl Results {
    fn note(&mut self, place: Place, verdict: Verdict) {
        match verdict {
            Verdict::Harmless => {}
            Verdict::HarmlessSoFar(snapshot) => self.snapshots.push((place.path, snapshot)),
            Verdict::Found(need, why) => self.findings.push(Finding { place, need, why }),
            Verdict::Unsearched(obstacle) => self.unsearched.push(Unsearched {
                path: place.path,
                obstacle,
            }),
        }
    }
}
