//! Sees to it that a run leaves nothing unseen: decides what is held back and how, or else names it afterwards.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::autorun::{Catalog, Census, Present, Watchlist};
use crate::changes::{Layer, Ledger};
use crate::notice::{Notice, Tell, shown};
use crate::spec::{Holding, Spec};
use crate::stored_path::StoredPath;
use crate::survey::facts::Why;
use crate::view::{Duty, Mount, Prepared, View};

/// It begins when the view is final, and before the command starts.
#[derive(Default)]
pub(crate) struct Oversight {
    /// The folders whose every write is held, each with the layer that takes them.
    pub(crate) layers: BTreeMap<PathBuf, Layer>,
    /// It is there if the folders are written directly, but for the listed files.
    pub(crate) ledger: Option<Ledger>,
    /// It is there if nothing is held.
    naming: Option<(Census, Catalog)>,
}

/// What a back end can do while the command runs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Means {
    /// It can mount over any file at once, and every file is the user's.
    LendsFiles,
    OnlyLayers,
}

impl Oversight {
    pub(crate) fn begin(spec: &Spec, prepared: &mut Prepared, means: Means) -> Result<Self> {
        let roots = roots(prepared);
        let (census, catalog) = Census::take(watchlist(spec, &roots))?;
        let mut oversight = Self::default();
        match (spec.holding, means) {
            (Holding::Nothing, _) => oversight.naming = Some((census, catalog)),
            (Holding::WhatWouldRun, Means::LendsFiles) => {
                spec.hold.begin(&catalog.watchlist, &[], &[], Present::default())?;
                let may_lend = |path: &Path| is_plainly_writable(&prepared.view, path);
                oversight.ledger = Some(Ledger::open(&spec.hold.folder()?, census, catalog, &may_lend)?);
            }
            (holding, _) => {
                let git_folders = Vec::from_iter(prepared.repositories.iter().map(|own| own.git_dir.clone()));
                let mut watchlist = catalog.watchlist;
                let policy_files = spec.files.protect.iter().flat_map(|path| path.canonicalize());
                watchlist.called.extend(policy_files.map(StoredPath));
                let layers = spec.hold.begin(&watchlist, &roots, &git_folders, census.present)?;
                if holding == Holding::WhatWouldRun {
                    spec.hold.land_ordinary_work()?;
                }
                // The command cannot reach the host's files there, so nothing of them needs keeping true.
                let is_held = |path: &Path| roots.iter().any(|root| path.starts_with(root));
                let view = &mut prepared.view;
                view.watches
                    .retain(|watch| watch.duty != Duty::KeepTrue || !is_held(&watch.place.path));
                oversight.layers = roots.into_iter().zip(layers).collect();
            }
        }
        Ok(oversight)
    }

    /// To be called when nothing runs in the sandbox any more.
    pub(crate) fn finish(&self, tell: Tell<'_>) {
        let Some((census, catalog)) = &self.naming else { return };
        let heading = "these were made or changed during the run, and a tool may run them outside the sandbox. \
            Read them, or have --protect hold them back:";
        for problem in census.differences(catalog).problems(heading) {
            tell(Notice::Problem(problem));
        }
    }
}

/// The lines that `--show-view` has for what would be held back.
pub(crate) fn describe(spec: &Spec, prepared: &Prepared) -> Result<String> {
    let roots = roots(prepared);
    let rows = match spec.holding {
        Holding::Nothing => return Ok(String::new()),
        Holding::Everything => BTreeMap::from_iter(roots.into_iter().map(|root| (root, "--review"))),
        Holding::WhatWouldRun => {
            let (census, _) = Census::take(watchlist(spec, &roots))?;
            census
                .files
                .into_values()
                .map(|counted| (counted.found.top.0, "--protect"))
                .collect()
        }
    };
    let line = |(path, flag): (PathBuf, &str)| format!("held        {}  {flag}\n", shown(&path));
    Ok(rows.into_iter().map(line).collect())
}

/// The project's writable folders. One that `--write` names is the user's own affair.
fn roots(prepared: &Prepared) -> Vec<PathBuf> {
    let openings = prepared.survey.openings.iter();
    let projects =
        openings.filter(|own| own.is_writable && matches!(own.why, Why::WorkingFolder | Why::Volume | Why::Repository));
    let mut roots = Vec::from_iter(projects.map(|own| own.path.clone()));
    roots.retain(|path| path.is_dir() && *prepared.view.mount_of(path) == Mount::Writable);
    let all = roots.clone();
    roots.retain(|path| !all.iter().any(|other| other != path && path.starts_with(other)));
    roots.dedup();
    roots
}

fn watchlist(spec: &Spec, roots: &[PathBuf]) -> Watchlist {
    Watchlist {
        roots: roots.iter().cloned().map(StoredPath).collect(),
        patterns: spec.protected_patterns.clone(),
        ..Watchlist::default()
    }
}

/// Whether the view does nothing to `path`, or to anything below it, but let the command write there.
fn is_plainly_writable(view: &View, path: &Path) -> bool {
    *view.mount_of(path) == Mount::Writable
        && !view.entries.keys().any(|other| other.starts_with(path))
        && !view.watches.iter().any(|watch| watch.place.path.starts_with(path))
}
