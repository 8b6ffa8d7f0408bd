//! Where the host's paths really lead.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use super::facts::{Place, Shape};

/// The kernel's own limit on the links in one path.
const MAX_LINKS: usize = 40;

/// Follows paths step by step. It remembers each step, since most of the paths that it is given share their start.
#[derive(Default)]
pub(crate) struct Resolver {
    steps: HashMap<PathBuf, Step>,
}

#[derive(Clone)]
enum Step {
    File,
    Folder,
    Link(PathBuf),
    Missing,
    /// The folder that it would be in cannot be entered.
    Shut,
}

impl Resolver {
    /// `None` for a path that leads in a circle, through a file, or into a folder that another user has shut.
    ///
    /// A path into a shut folder of the user's own gives that folder, since a sandbox could open it.
    pub(crate) fn resolve(&mut self, path: &Path) -> Option<Place> {
        let mut ahead = std::path::absolute(path).ok()?;
        let mut place = Place {
            path: PathBuf::new(),
            trail: Vec::new(),
            shape: Shape::Folder,
        };
        let mut links = 0;
        loop {
            let mut components = ahead.components();
            let Some(next) = components.next() else { break };
            let mut rest = components.as_path().to_owned();
            match (next, &place.shape) {
                (_, Shape::File) => return None,
                (Component::CurDir, _) => {}
                (Component::ParentDir, Shape::Missing { .. }) => return None,
                (Component::ParentDir, _) => {
                    place.path.pop();
                }
                (_, Shape::Missing { .. }) => place.path.push(next),
                _ => {
                    place.path.push(next);
                    place.trail.push(place.path.clone());
                    match self.step(&place.path) {
                        Step::File => place.shape = Shape::File,
                        Step::Folder => {}
                        Step::Missing => {
                            place.shape = Shape::Missing {
                                first: place.path.clone(),
                            }
                        }
                        Step::Link(_) if links == MAX_LINKS => return None,
                        Step::Link(target) => {
                            links += 1;
                            place.path.pop();
                            rest = target.join(rest);
                        }
                        Step::Shut => {
                            place.path.pop();
                            return is_the_users(&place.path).then(|| without_last_step(place));
                        }
                    }
                }
            }
            ahead = rest;
        }
        Some(without_last_step(place))
    }

    /// As `resolve`, for what is there.
    pub(crate) fn existing(&mut self, path: &Path) -> Option<Place> {
        self.resolve(path)
            .filter(|place| !matches!(place.shape, Shape::Missing { .. }))
    }

    /// The text of the link at `path`, if a path that was resolved has passed one there.
    pub(crate) fn link_at(&self, path: &Path) -> Option<PathBuf> {
        match self.steps.get(path)? {
            Step::Link(target) => Some(target.clone()),
            _ => None,
        }
    }

    fn step(&mut self, path: &Path) -> Step {
        if let Some(known) = self.steps.get(path) {
            return known.clone();
        }
        let step = match path.symlink_metadata() {
            Ok(about) if about.is_symlink() => fs::read_link(path).map_or(Step::Missing, Step::Link),
            Ok(about) if about.is_dir() => Step::Folder,
            Ok(_) => Step::File,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Step::Shut,
            Err(_) => Step::Missing,
        };
        self.steps.insert(path.into(), step.clone());
        step
    }
}

fn without_last_step(mut place: Place) -> Place {
    let end = match &place.shape {
        Shape::Missing { first } => first,
        _ => &place.path,
    };
    place.trail.retain(|step| !step.starts_with(end));
    place
}

/// The place of what a search found, which passed no link on its way.
pub(crate) fn place_of(path: PathBuf, shape: Shape) -> Place {
    let mut trail: Vec<_> = path.ancestors().skip(1).map(PathBuf::from).collect();
    trail.reverse();
    Place { path, trail, shape }
}

/// Whether the path is among the system's programs or the kernel's own files, where nobody keeps a credential.
pub(crate) fn is_the_systems(path: &Path) -> bool {
    let folders = ["/bin", "/dev", "/gnu", "/lib", "/nix", "/proc", "/sbin", "/sys", "/usr"];
    folders.iter().any(|folder| path.starts_with(folder))
}

pub(crate) fn is_the_users(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|about| about.uid() == rustix::process::geteuid().as_raw())
}

/// The folder in `HOME`, and the one that the system lists for the user, if that is another.
pub(crate) fn homes() -> Vec<PathBuf> {
    let user = nix::unistd::User::from_uid(nix::unistd::geteuid()).ok().flatten();
    let named = [std::env::home_dir(), user.map(|user| user.dir)];
    let mut homes: Vec<_> = named
        .iter()
        .flatten()
        .filter_map(|home| home.canonicalize().ok())
        .collect();
    homes.dedup();
    homes
}
