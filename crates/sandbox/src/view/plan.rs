//! Decides a view from a survey. This is a plain function: it looks at no file.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::model::{Duty, Mount, View, Watch};
use crate::survey::facts::{Finding, Need, Opening, Place, Shape, Survey, Why};

struct Planner<'a> {
    survey: &'a Survey,
    view: View,
}

pub(super) fn plan(survey: &Survey) -> Result<View> {
    let mut planner = Planner {
        survey,
        view: View::default(),
    };
    planner.lay_ground();
    planner.open_what_is_named()?;
    planner.make_room_for_loans()?;
    let findings = planner.findings_that_hold();
    let hidden: BTreeSet<_> = findings
        .iter()
        .filter(|own| own.need == Need::Hide)
        .map(|own| &*own.place.path)
        .collect();
    planner.open_what_is_needed(&hidden);
    planner.add_caches(&hidden);
    for finding in findings {
        planner.heed(finding);
    }
    planner.add_snapshots();
    planner.add_known_hosts();
    planner.let_files_be_saved();
    for (place, source) in &survey.loans {
        planner.view.set(&place.path, Mount::Lent(source.clone()), Why::Loan);
    }
    planner.drop_idle_entries();
    Ok(planner.view)
}

impl<'a> Planner<'a> {
    fn lay_ground(&mut self) {
        let root = if self.survey.is_for_container {
            Mount::Private
        } else {
            Mount::ReadOnly
        };
        self.view.set(Path::new("/"), root, Why::Host);
        for folder in &self.survey.own_folders {
            self.view.set(folder, Mount::Private, Why::Own);
        }
        for folder in &self.survey.personal_folders {
            self.view.set(folder, Mount::Private, Why::PrivateHome);
        }
    }

    fn open_what_is_named(&mut self) -> Result<()> {
        let mut named: Vec<_> = self
            .survey
            .openings
            .iter()
            .filter(|own| own.why.is_named_by_user())
            .collect();
        named.sort_by_key(|opening| (&opening.path, opening.why));
        for Opening { path, is_writable, why } in named {
            self.check_may_open(path, *is_writable)?;
            // A private folder inside an opened one, as with `--write /var`, is opened with it.
            if path.parent().is_some() {
                self.view
                    .entries
                    .retain(|inside, entry| entry.mount != Mount::Private || !inside.starts_with(path));
            }
            self.view.named.insert(path.clone());
            // To expose what is writable anyway only lifts its hiding.
            let is_writable = *is_writable || *self.view.mount_of(path) == Mount::Writable;
            if self
                .view
                .entries
                .get(path)
                .is_none_or(|entry| entry.mount != Mount::Writable)
            {
                self.view
                    .set(path, if is_writable { Mount::Writable } else { Mount::ReadOnly }, *why);
            }
        }
        Ok(())
    }

    /// Until the plan is done, a loan counts as a private folder: the host's is out of sight, and things may be opened in it.
    fn make_room_for_loans(&mut self) -> Result<()> {
        for (place, _) in &self.survey.loans {
            ensure!(
                !self.view.named.contains(&place.path),
                "the sandbox has its own {}, so it cannot be opened by name; leave that flag out",
                place.path.display()
            );
            // It may be a link, which cannot be mounted on.
            if place.shape == Shape::Folder {
                self.rebuild_above(&place.path);
            }
            self.make_private(place, Why::Loan);
        }
        Ok(())
    }

    fn check_may_open(&self, path: &Path, is_writable: bool) -> Result<()> {
        ensure!(
            is_writable || path.parent().is_some(),
            "/ cannot be hidden or exposed; name a folder in it"
        );
        for state in self.survey.findings.iter().filter(|finding| finding.why == Why::State) {
            ensure!(
                !path.starts_with(&state.place.path),
                "{} holds crackbox's keys and cannot be opened to a sandbox; work in another folder",
                state.place.path.display()
            );
        }
        Ok(())
    }

    /// Parents come first. At one path, hiding comes ahead of replacing, and that ahead of protecting.
    fn findings_that_hold(&self) -> Vec<&'a Finding> {
        let is_lifted = |finding: &Finding| match finding.why {
            why if why.is_firm() => false,
            // Only `--write` asks to change these.
            Why::RepositorySettings | Why::OtherCheckout | Why::StartUpFile => {
                let mut openings = self.survey.openings.iter();
                openings.any(|own| own.path == finding.place.path && own.is_writable && own.why.is_named_by_user())
            }
            _ => self.view.named.contains(&finding.place.path),
        };
        let rank = |finding: &Finding| match finding.need {
            Need::Hide => 0,
            Need::Replace(_) => 1,
            Need::Protect => 2,
        };
        let mut findings: Vec<_> = self
            .survey
            .findings
            .iter()
            .filter(|finding| !is_lifted(finding))
            .collect();
        findings.sort_by_key(|finding| (&finding.place.path, rank(finding), finding.why));
        findings
    }

    /// Opens the repository and the toolchains. Nobody named these, so they never reach into what is hidden or private.
    fn open_what_is_needed(&mut self, hidden: &BTreeSet<&Path>) {
        let survey = self.survey;
        let mut needed: Vec<_> = survey
            .openings
            .iter()
            .filter(|own| !own.why.is_named_by_user())
            .collect();
        needed.sort_by_key(|opening| (&opening.path, opening.is_writable));
        for Opening { path, is_writable, why } in needed {
            let mut kept_apart = survey.own_folders.iter().chain(&survey.personal_folders);
            if self.is_buried(path, hidden) || kept_apart.any(|folder| folder.starts_with(path)) {
                continue;
            }
            match self.view.mount_of(path) {
                Mount::Writable => {}
                _ if *is_writable => self.view.set(path, Mount::Writable, *why),
                Mount::Private => self.view.set(path, Mount::ReadOnly, *why),
                _ => {}
            }
        }
        for (path, target) in &survey.links {
            let is_free = !self.view.entries.keys().any(|other| other.starts_with(path));
            if is_free && *self.view.mount_of(path) == Mount::Private && !self.is_buried(path, hidden) {
                self.view.set(path, Mount::Link(target.into()), Why::Toolchain);
            }
        }
    }

    /// A cache that the user made writable stays so, and lasts.
    fn add_caches(&mut self, hidden: &BTreeSet<&Path>) {
        let survey = self.survey;
        for cache in &survey.caches {
            let mut kept_apart = survey
                .homes
                .iter()
                .chain(&survey.own_folders)
                .chain(&survey.personal_folders);
            if kept_apart.any(|folder| folder.starts_with(&cache.path)) || cache.shape == Shape::File {
                continue;
            }
            let is_whole = cache.shape == Shape::Folder && !self.is_buried(&cache.path, hidden);
            let (at, mount) = self.view.nearest(&cache.path);
            let is_in_private_home = survey.personal_folders.iter().any(|folder| folder == at);
            match mount {
                Mount::ReadOnly | Mount::Rebuilt if is_whole => self.view.set(&cache.path, Mount::Scratch, Why::Cache),
                Mount::Private if is_whole && is_in_private_home => {
                    self.view.set(&cache.path, Mount::Scratch, Why::Cache);
                }
                Mount::ReadOnly | Mount::Rebuilt => self.make_private(cache, Why::Cache),
                _ => {}
            }
        }
        if let Some(folder) = &survey.nss_folder
            && folder.shape != Shape::File
        {
            self.make_private(folder, Why::Certificates);
        }
    }

    fn make_private(&mut self, place: &Place, why: Why) {
        if let Shape::Missing { first } = &place.shape
            && matches!(self.view.mount_around(first), Mount::ReadOnly | Mount::Rebuilt)
        {
            self.rebuild_above(first);
        }
        self.view.set(&place.path, Mount::Private, why);
    }

    /// Whether `path` is at or below something hidden, with nothing that the user named between the two.
    fn is_buried(&self, path: &Path, hidden: &BTreeSet<&Path>) -> bool {
        let nearest = path
            .ancestors()
            .find(|above| hidden.contains(above) || self.view.named.contains(*above));
        nearest.is_some_and(|above| hidden.contains(above))
    }

    fn heed(&mut self, finding: &Finding) {
        let place = &finding.place;
        let seen = self.view.mount_of(&place.path).clone();
        if finding.need == Need::Protect {
            let is_changeable = seen == Mount::Writable || self.is_cover_in_writable_folder(&place.path);
            let swappable = self.swappable_steps(place);
            if is_changeable || !swappable.is_empty() {
                self.protect(finding, swappable, is_changeable);
            }
            return;
        }
        if !seen.shows_host() {
            return;
        }
        // In a container a pin is a mount, across which no file can be renamed, so what a search found goes without.
        let is_by_name = !matches!(finding.why, Why::HoldsSecret | Why::HoldsCredential | Why::Unreadable);
        let is_there = !matches!(place.shape, Shape::Missing { .. });
        if is_there && finding.why != Why::Socket && (is_by_name || !self.survey.is_for_container) {
            let swappable = self.swappable_steps(place);
            self.view.pins.extend(swappable);
        }
        let first_own_step = match &place.shape {
            Shape::Missing { first } => first,
            _ => &place.path,
        };
        // The system's files are not worth building all of /etc for.
        let is_out_of_the_hosts_reach = seen == Mount::Scratch
            || (seen != Mount::Writable && finding.why != Why::SystemCredential && self.rebuild_above(first_own_step));
        if is_out_of_the_hosts_reach && finding.why == Why::HideFlag {
            // A key is often rotated by replacing its folder, or by aiming a link on the way elsewhere.
            for step in place.replaceable_steps() {
                self.rebuild_above(step);
            }
        }
        match (&place.shape, &finding.need) {
            (Shape::Missing { .. }, _) if seen == Mount::Scratch => {
                self.view.set(&place.path, Mount::EmptyFile, finding.why);
            }
            (Shape::Missing { first }, _) => {
                if is_out_of_the_hosts_reach && !self.view.entries.contains_key(first) {
                    self.view.set(first, Mount::Absent, finding.why);
                }
            }
            (_, Need::Replace(copy)) => self.view.set(&place.path, Mount::Copy(copy.clone()), finding.why),
            (Shape::Folder, _) => self.view.set(&place.path, Mount::EmptyFolder, finding.why),
            (Shape::File, _) => self.view.set(&place.path, Mount::EmptyFile, finding.why),
        }
        // Sockets are watched for wherever they appear.
        if !is_out_of_the_hosts_reach && finding.why != Why::Socket {
            let is_by_content = matches!(finding.why, Why::HoldsSecret | Why::HoldsCredential);
            let duty = if is_by_content { Duty::Search } else { Duty::Hide };
            self.view.watches.push(Watch {
                place: place.clone(),
                duty,
                why: finding.why,
            });
        }
    }

    /// A login that the host writes into one of these during the run then stays out of sight. In a rebuilt folder, that costs nothing.
    fn add_snapshots(&mut self) {
        for (path, snapshot) in &self.survey.snapshots {
            let (at, mount) = self.view.nearest(path);
            if *mount == Mount::Rebuilt && path.parent() == Some(at) && !self.view.named.contains(path) {
                self.view.set(path, Mount::Copy(snapshot.clone()), Why::Snapshot);
            }
        }
    }

    /// They are no secret, though the folder that they are in is hidden for its keys.
    fn add_known_hosts(&mut self) {
        for (path, copy) in &self.survey.known_hosts {
            let hides_it = |finding: &Finding| finding.why == Why::HideFlag && path.starts_with(&finding.place.path);
            let (at, mount) = self.view.nearest(path);
            let is_out_of_sight = matches!(mount, Mount::EmptyFolder | Mount::Private | Mount::Absent);
            if !is_out_of_sight || at == path || self.survey.findings.iter().any(hides_it) {
                continue;
            }
            if *mount == Mount::Absent {
                let folder = at.to_owned();
                self.view.set(&folder, Mount::EmptyFolder, Why::KnownHosts);
            }
            self.view.set(path, Mount::Copy(copy.clone()), Why::KnownHosts);
        }
    }

    /// In a writable folder a file needs nothing. Anywhere else, it gets a folder in which another can take its place.
    fn let_files_be_saved(&mut self) {
        for file in &self.survey.savable {
            let Some(entry) = self.view.entries.get(&file.path).cloned() else {
                continue;
            };
            let is_exposed_login = file.renews_itself && entry.mount == Mount::ReadOnly && entry.why == Why::ExposeFlag;
            let Some(parent) = file
                .path
                .parent()
                .filter(|_| entry.mount == Mount::Writable || is_exposed_login)
            else {
                continue;
            };
            let (at, around) = self.view.nearest(parent);
            let has_own_folder = match around {
                Mount::Private => true,
                Mount::ReadOnly | Mount::Rebuilt => self.rebuild_above(&file.path),
                Mount::EmptyFolder => {
                    let hidden = at.to_owned();
                    let why = self.view.entries[&hidden].why;
                    self.view.set(&hidden, Mount::Private, why);
                    true
                }
                _ => false,
            };
            if has_own_folder {
                self.view
                    .set(&file.path, Mount::Savable(file.content.clone()), entry.why);
            }
        }
    }

    fn is_cover_in_writable_folder(&self, path: &Path) -> bool {
        self.view.entries.contains_key(path) && *self.view.mount_around(path) == Mount::Writable
    }

    /// The steps of a trail that the command could rename or remove.
    fn swappable_steps(&self, place: &Place) -> Vec<PathBuf> {
        place
            .trail
            .iter()
            .filter(|step| *self.view.mount_around(step) == Mount::Writable)
            .cloned()
            .collect()
    }

    fn protect(&mut self, finding: &Finding, swappable: Vec<PathBuf>, is_changeable: bool) {
        let mut place = Place {
            trail: swappable,
            ..finding.place.clone()
        };
        self.view.pins.extend(place.trail.iter().cloned());
        if !is_changeable {
            // Only the way there can change, so its last step is what must stay true.
            place.path = place.trail.pop().unwrap_or_default();
            place.shape = Shape::File;
        } else if !matches!(place.shape, Shape::Missing { .. }) && *self.view.mount_of(&place.path) == Mount::Writable {
            self.view.set(&place.path, Mount::ReadOnly, finding.why);
        }
        let duty = match finding.why {
            // git on the host replaces these all the time, and they steer nothing.
            Why::OtherCheckout => return,
            // To undo what git on the host does to its settings would be worse than to trust it.
            Why::RepositorySettings if !matches!(place.shape, Shape::Missing { .. }) => Duty::Protect,
            _ => Duty::KeepTrue,
        };
        self.view.watches.push(Watch {
            place,
            duty,
            why: finding.why,
        });
    }

    /// Has the parent of `path` built anew, and returns whether that can be done.
    ///
    /// In a home or on a Windows drive, the folders above it are rebuilt too.
    fn rebuild_above(&mut self, path: &Path) -> bool {
        let mut has_rebuilt = false;
        for folder in path.ancestors().skip(1) {
            let why = match self.view.entries.get(folder) {
                Some(entry) if entry.mount == Mount::Rebuilt => return true,
                Some(entry) => entry.why,
                None => Why::Parent,
            };
            // A protected folder in a writable one must stay a mount of the host's own.
            let (top, mount) = self.view.nearest(folder);
            let can_be_rebuilt = matches!(mount, Mount::ReadOnly | Mount::Rebuilt)
                && *self.view.mount_around(top) != Mount::Writable
                && folder.parent().is_some()
                && !self.survey.is_for_container
                && !self.survey.unlistable.contains(folder);
            if !can_be_rebuilt {
                break;
            }
            self.view.set(folder, Mount::Rebuilt, why);
            has_rebuilt = true;
            let mut tops = self.survey.tops_of_rebuilding();
            if !tops.any(|top| folder != top && folder.starts_with(top)) {
                break;
            }
        }
        has_rebuilt
    }

    /// A needless mount is not harmless: no file can be renamed across one.
    fn drop_idle_entries(&mut self) {
        let is_idle = |path: &Path, mount: &Mount| match (mount, self.view.mount_around(path)) {
            (Mount::Writable, Mount::Writable) | (Mount::ReadOnly, Mount::ReadOnly) => true,
            (Mount::Absent, around) => *around != Mount::Rebuilt,
            _ => false,
        };
        let entries = self
            .view
            .entries
            .iter()
            .filter(|(path, entry)| is_idle(path, &entry.mount));
        // Devices can be opened only through a mount of their own.
        let idle: Vec<_> = entries
            .map(|(path, _)| path.clone())
            .filter(|path| !path.starts_with("/dev"))
            .collect();
        for path in idle {
            self.view.entries.remove(&path);
        }
    }
}
