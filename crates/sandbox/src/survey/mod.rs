//! Looks at the host for all that a view is decided from. Nothing here decides anything, or changes anything.

mod aliases;
pub(crate) mod examine;
pub(crate) mod facts;
mod guarded;
mod openings;
pub(crate) mod paths;
mod patterns;
mod saved;
mod search;
pub(crate) mod sockets;
mod ssh;
mod surveyor;
mod walk;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Result;

use self::aliases::MountTable;
use self::examine::Examiner;
use self::facts::{Finding, Need, Shape, Survey};
pub(crate) use self::surveyor::Ground;
use self::surveyor::Surveyor;
use crate::git::repository::Repository;
use crate::spec::Spec;

/// A rebuilt folder takes a mount for each entry, and this many take about 30 ms.
const MAX_REBUILT_ENTRIES: usize = 1024;

/// Returns the survey, and the repositories that were met.
pub(crate) fn take(spec: &Spec, ground: Ground) -> Result<(Survey, Vec<Repository>)> {
    let mut surveyor = Surveyor::new(spec, ground)?;
    openings::add(&mut surveyor)?;
    let mounts = MountTable::read();
    guarded::add(&mut surveyor, &mounts)?;
    ssh::add(&mut surveyor);
    let Surveyor {
        mut survey,
        mut resolver,
        mut repositories,
        scope,
        ..
    } = surveyor;

    let results = search::search(scope, &Examiner::new(&*spec.secrets), &mut resolver);
    survey.findings.extend(results.findings);
    survey.snapshots = results.snapshots;
    survey.unsearched = results.unsearched;
    for repository in results.work_trees.iter().filter_map(|folder| Repository::at(folder)) {
        if !repositories.contains(&repository) {
            repositories.push(repository);
        }
    }
    saved::add(&mut survey);
    add_aliases(&mut survey, &mounts);
    if !survey.is_for_container {
        survey.unlistable = unlistable_parents(&survey);
    }
    Ok((survey, repositories))
}

/// What is out of sight by one path must be so by every other.
fn add_aliases(survey: &mut Survey, mounts: &MountTable) {
    let mut resolver = paths::Resolver::default();
    let mut findings = Vec::new();
    for finding in &survey.findings {
        for alias in mounts.aliases(&finding.place.path) {
            if let Some(place) = resolver.resolve(&alias) {
                findings.push(Finding {
                    place,
                    ..finding.clone()
                });
            }
        }
    }
    survey.findings.extend(findings);
    let aliases = survey
        .homes
        .iter()
        .filter(|home| survey.personal_folders.contains(home));
    let aliases: Vec<_> = aliases
        .flat_map(|home| mounts.aliases(home))
        .filter(|alias| alias.is_dir())
        .collect();
    survey.personal_folders.extend(aliases);
}

fn unlistable_parents(survey: &Survey) -> BTreeSet<PathBuf> {
    let covered = survey
        .findings
        .iter()
        .filter(|finding| finding.need != Need::Protect)
        .map(|finding| &finding.place);
    let mut parents = BTreeSet::new();
    for place in covered.chain(&survey.caches).chain(&survey.nss_folder) {
        let first = match &place.shape {
            Shape::Missing { first } => first,
            _ => &place.path,
        };
        let is_below_top = |folder: &&std::path::Path| survey.tops_of_rebuilding().any(|top| folder.starts_with(top));
        parents.extend(first.parent());
        parents.extend(first.ancestors().skip(2).take_while(is_below_top));
    }
    for finding in survey
        .findings
        .iter()
        .filter(|finding| finding.why == facts::Why::HideFlag)
    {
        parents.extend(finding.place.replaceable_steps().filter_map(|step| step.parent()));
    }
    let is_listable = |folder: &PathBuf| {
        folder
            .read_dir()
            .is_ok_and(|mut all| all.nth(MAX_REBUILT_ENTRIES).is_none())
    };
    parents
        .into_iter()
        .map(PathBuf::from)
        .filter(|folder| !is_listable(folder))
        .collect()
}
