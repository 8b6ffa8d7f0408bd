//! Finds the repository that a folder belongs to, and the parts of it that a commit writes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::config::Config;
use super::small_file;

/// What git writes in a linked work tree among the files that all work trees share.
const SHARED: [&str; 11] = [
    "gc.log",
    "gc.pid",
    "lfs",
    "logs",
    "objects",
    "packed-refs",
    "refs",
    "reftable",
    "rr-cache",
    "shallow",
    "worktrees",
];
/// These make git run programs, or lead it to others that do.
const STEERING: [&str; 3] = ["config", "config.worktree", "gitdir"];
/// So do these, and a command that could make them would not need to change the others.
const STEERING_EVEN_IF_MISSING: [&str; 2] = ["commondir", "hooks"];
const MAX_WORK_TREES: usize = 256;
const MAX_TOP_ENTRIES: usize = 256;

/// Its paths have no links in them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Repository {
    pub(crate) work_tree: PathBuf,
    /// The folder with this work tree's index and HEAD.
    pub(crate) git_dir: PathBuf,
    /// The folder with the objects, branches and settings. Only in a linked work tree is it another.
    pub(crate) common_dir: PathBuf,
}

/// The top of the work tree around `folder`, and the top of its repository's main work tree.
pub fn work_trees_around(folder: &Path) -> Option<(PathBuf, PathBuf)> {
    let homes = std::env::home_dir().and_then(|home| home.canonicalize().ok());
    let limits = Vec::from_iter(homes.into_iter().chain(["/tmp".into(), "/var/tmp".into()]));
    let repository = Repository::around(folder, &limits)?;
    let main = match repository.common_dir.parent() {
        Some(main) if repository.common_dir.ends_with(".git") => main,
        _ => &repository.work_tree,
    };
    Some((repository.work_tree.clone(), main.into()))
}

impl Repository {
    /// A home that keeps its dot files in git is not the project of every folder in it, so the search ends at `limits`.
    pub(crate) fn around(folder: &Path, limits: &[PathBuf]) -> Option<Self> {
        let is_limit = |above: &Path| above.parent().is_none() || limits.iter().any(|limit| limit == above);
        let mut candidates = folder
            .ancestors()
            .take_while(|above| *above == folder || !is_limit(above));
        Self::at(candidates.find(|above| above.join(".git").symlink_metadata().is_ok())?)
    }

    /// A sandbox can write a `.git` file that names any repository, so one counts only if that repository names it back.
    pub(crate) fn at(work_tree: &Path) -> Option<Self> {
        let dot_git = work_tree.join(".git");
        let about = dot_git.symlink_metadata().ok()?;
        let whole = |git_dir: PathBuf| Self {
            work_tree: work_tree.into(),
            common_dir: git_dir.clone(),
            git_dir,
        };
        if about.is_dir() {
            return Some(whole(dot_git));
        }
        if !about.is_file() {
            return None;
        }
        let git_dir = claimed_git_dir(work_tree)?;
        let parent = git_dir.parent()?;
        if parent.ends_with("worktrees") && pointed_at(&git_dir, &small_file::read(&git_dir.join("gitdir")))? == dot_git
        {
            let common_dir = parent.parent()?.to_owned();
            let is_repository = common_dir.join("HEAD").is_file() && common_dir.join("objects").is_dir();
            return is_repository.then(|| Self {
                common_dir,
                ..whole(git_dir)
            });
        }
        let submodule = whole(git_dir);
        let named_back = pointed_at(&submodule.git_dir, submodule.config().get("core.worktree")?.as_bytes())?;
        (named_back == work_tree).then_some(submodule)
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.git_dir != self.common_dir
    }

    pub(crate) fn is_the_users(&self) -> bool {
        self.common_dir
            .metadata()
            .is_ok_and(|about| about.uid() == rustix::process::geteuid().as_raw())
    }

    pub(crate) fn config(&self) -> Config {
        Config::read(self.config_files())
    }

    pub(crate) fn config_files(&self) -> [PathBuf; 2] {
        [self.common_dir.join("config"), self.git_dir.join("config.worktree")]
    }

    /// What a commit has no need to change, and git would obey. All else in `common_dir` must be writable, since git makes
    /// its lock files there. Some of these do not exist, and must not come to.
    pub(crate) fn steering(&self, working_folder: &Path) -> Vec<PathBuf> {
        let mut paths = Vec::from(STEERING_EVEN_IF_MISSING.map(|name| self.common_dir.join(name)));
        let mut if_present = Vec::from(STEERING.map(|name| self.common_dir.join(name)));
        if self.is_linked() {
            if_present.extend(
                STEERING
                    .iter()
                    .chain(&["commondir"])
                    .map(|name| self.git_dir.join(name)),
            );
        }
        let submodules = Config::read([self.work_tree.join(".gitmodules")]);
        if !submodules
            .all("submodule.path")
            .any(|path| self.work_tree.join(path).starts_with(working_folder))
        {
            if_present.push(self.git_dir.join("modules"));
        }
        paths.extend(if_present.into_iter().filter(|path| path.exists()));
        paths.extend(self.linked_git_dirs().filter(|git_dir| *git_dir != self.git_dir));
        paths
    }

    /// The main checkout's index, HEAD and the like, which a linked work tree leaves alone.
    pub(crate) fn main_checkouts_files(&self) -> Vec<PathBuf> {
        if !self.is_linked() {
            return Vec::new();
        }
        let entries = self
            .common_dir
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .take(MAX_TOP_ENTRIES);
        let is_lock = |path: &PathBuf| path.extension().is_some_and(|ending| ending == "lock");
        let is_shared = |path: &PathBuf| is_lock(path) || SHARED.iter().any(|name| path.ends_with(name));
        entries
            .map(|entry| entry.path())
            .filter(|path| !is_shared(path))
            .collect()
    }

    fn linked_git_dirs(&self) -> impl Iterator<Item = PathBuf> {
        let entries = self
            .common_dir
            .join("worktrees")
            .read_dir()
            .into_iter()
            .flatten()
            .flatten();
        entries.take(MAX_WORK_TREES).map(|entry| entry.path())
    }

    /// The repository's other checkouts, which tend to have copies of the same `.env`.
    pub(crate) fn other_work_trees(&self) -> Vec<PathBuf> {
        let mut dot_gits = vec![self.common_dir.clone()];
        for git_dir in self.linked_git_dirs() {
            dot_gits.extend(pointed_at(&git_dir, &small_file::read(&git_dir.join("gitdir"))));
        }
        let work_trees = dot_gits
            .iter()
            .filter(|path| path.ends_with(".git"))
            .filter_map(|path| path.parent());
        work_trees
            .filter(|folder| *folder != self.work_tree)
            .map(PathBuf::from)
            .collect()
    }
}

/// The folder that a `.git` file names, whether or not that is to be believed.
pub(crate) fn claimed_git_dir(work_tree: &Path) -> Option<PathBuf> {
    pointed_at(
        work_tree,
        small_file::read(&work_tree.join(".git")).strip_prefix(b"gitdir:")?,
    )
}

/// Where a line of one of git's pointer files leads, if anything is there.
fn pointed_at(base: &Path, line: &[u8]) -> Option<PathBuf> {
    let path = line.trim_ascii();
    if path.is_empty() {
        return None;
    }
    base.join(OsStr::from_bytes(path)).canonicalize().ok()
}
