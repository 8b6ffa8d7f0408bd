//! Finds the files with ordinary names that listed ones lead a tool to: through a link, or by a key of git's settings.

use std::path::{Component, Path, PathBuf};

use super::catalog::Catalog;
use super::git_places::GitFolders;
use super::kind::Kind;
use super::scan::Scan;
use super::watchlist::Watchlist;
use crate::git::config::{Config, expanded};
use crate::stored_path::StoredPath;

/// The keys whose values are, or may start with, the path of a program.
const NAMING_PROGRAMS: [&str; 13] = [
    "core.askpass",
    "core.editor",
    "core.fsmonitor",
    "core.pager",
    "core.sshcommand",
    "credential.helper",
    "diff.command",
    "diff.external",
    "diff.textconv",
    "filter.clean",
    "filter.process",
    "filter.smudge",
    "merge.driver",
];

/// The catalog's watchlist, with what the files of `scan` lead to.
pub(super) fn with_called(catalog: &Catalog, scan: &Scan) -> Watchlist {
    let mut watchlist = catalog.watchlist.clone();
    let mut called = Vec::new();
    let mut add_settings = |config: &Config, work_tree: &Path| {
        called.extend(config.files.iter().filter_map(|file| resolved(file)));
        for program in programs(config, work_tree) {
            let is_plain = program.components().all(|step| matches!(step, Component::Normal(_)));
            if is_plain {
                watchlist.called_in_work_trees.insert(program.as_path().into());
            }
            called.extend(resolved(&work_tree.join(program)));
        }
    };
    let users = Config::global();
    for root in &catalog.watchlist.roots {
        add_settings(&users, root);
    }
    for (path, found) in scan.found.iter().filter(|(_, found)| found.kind == Kind::GitSettings) {
        let own = Config::read([path.clone()]);
        let work_tree = match own.get("core.worktree") {
            Some(named) => found.anchor.join(named),
            None => found.anchor.parent().unwrap_or(&found.anchor).into(),
        };
        add_settings(&own, &work_tree);
    }
    for link in scan.found.keys().filter(|path| path.is_symlink()) {
        let folder = link.parent().unwrap_or(link);
        called.extend(link.read_link().ok().and_then(|target| resolved(&folder.join(target))));
        called.extend(link.canonicalize());
    }

    // What is on the list already stays what it is. So does one of git's folders, which is judged file by file.
    let git = GitFolders::on_host();
    let is_unlisted = |path: &Path| {
        catalog.find(&path.join("any"), false, &git).is_none() && catalog.find(path, false, &git).is_none()
    };
    called.retain(|path| {
        watchlist.root_of(path).is_some_and(|root| root != path) && !git.includes(path) && is_unlisted(path)
    });
    watchlist.called.extend(called.into_iter().map(StoredPath));
    let roots = &catalog.watchlist.roots;
    watchlist
        .called_in_work_trees
        .retain(|path| roots.iter().any(|root| is_unlisted(&root.join(&path.0))));
    watchlist
}

/// The programs and folders of programs that these settings name by a path, whether or not they exist yet.
fn programs(config: &Config, work_tree: &Path) -> Vec<PathBuf> {
    let mut written = Vec::from_iter(config.all("core.hookspath"));
    for value in NAMING_PROGRAMS.iter().flat_map(|key| config.all(key)) {
        let words = value.split([' ', '!', '"', '\'']);
        written.extend(words.filter(|word| word.contains('/') || work_tree.join(word).is_file()));
    }
    let without_dots = |path: PathBuf| PathBuf::from_iter(path.components().filter(|step| *step != Component::CurDir));
    let paths = written.into_iter().filter_map(expanded).map(without_dots);
    paths.filter(|path| !path.as_os_str().is_empty()).collect()
}

/// The path with no link on the way to its last name, which need not exist.
fn resolved(path: &Path) -> Option<PathBuf> {
    let (folder, name) = path.parent().zip(path.file_name())?;
    let folder = folder.canonicalize().ok().or_else(|| resolved(folder))?;
    Some(folder.join(name))
}
