//! Carries keys of git's settings between the command's copy and the host's file.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use rustix::fs::OFlags;

use super::place::{Site, Standing};
use super::version::Version;
use crate::autorun::{divide, sort_edits};
use crate::git::settings::{Edits, Settings};
use crate::git::{MAX_SMALL, read_small_file};
use crate::tree;

impl Site<'_> {
    /// Gives the host the safe keys that the command has changed. Unless `is_last`, it leaves what is in use for the next look.
    pub(super) fn land_safe_keys(&mut self, is_last: bool) -> Result<()> {
        let [base, copy, origin] = self.place.versions(self.run);
        let Ok((file, _)) = tree::open(&copy, OFlags::RDONLY) else {
            return Ok(());
        };
        // To take git's own lock would make the command's next `git config` fail.
        let is_in_use = || file.try_lock().is_err() || tree::about(&self.path.with_added_extension("lock")).is_some();
        let agreed = read_small_file(&self.place.origin_or_base(self.run));
        if read_small_file(&copy) == agreed || (!is_last && is_in_use()) {
            return Ok(());
        }
        let Ok(edited) = tree::read(&copy, MAX_SMALL) else {
            return Ok(());
        };
        let agreed = Settings::read(&agreed);
        let Some((safe, _)) = sort_edits(&agreed, &Settings::read(&edited), self.path, &self.catalog.watchlist) else {
            return Ok(());
        };
        if safe.is_empty() {
            return Ok(());
        }
        let landed = Settings::read(&read_small_file(&base)).edited(&safe);
        // Where a placeholder stands for it, the base is put back at the end.
        if let Ok((host, _)) = tree::open(self.path, OFlags::WRONLY) {
            tree::overwrite(&host, &landed)?;
        }
        store(&origin, &agreed.edited(&safe), &base)?;
        store(&base, &landed, &base)?;
        if let Standing::Guarded(known) | Standing::Taken(known) = &mut self.place.standing
            && let Some(now) = Version::of(self.path).filter(|now| now.identity == known.identity)
            && tree::are_alike(self.path, &base)
        {
            *known = now;
        }
        Ok(())
    }

    /// Gives the command the keys that the host has changed since its file was as `previous`.
    pub(super) fn show_hosts_keys(&self, previous: &Path) -> Result<()> {
        let [base, copy, origin] = self.place.versions(self.run);
        self.carry_keys(previous, &base, &origin)?;
        self.carry_keys(previous, &base, &copy)
    }

    /// Makes in `target` the edits that lead from `old` to `new`.
    pub(super) fn carry_keys(&self, old: &Path, new: &Path, target: &Path) -> Result<()> {
        let text = read_small_file(target);
        let edited = Settings::read(&text).edited(&self.edits_between(old, new).unwrap_or_default());
        // The command can make its copy read-only, and then goes without.
        if let Ok((file, _)) = tree::open(target, OFlags::WRONLY) {
            tree::overwrite(&file, &edited)?;
        }
        Ok(())
    }

    /// Makes the safe keys of `seen` the base, and all of it the copy. Returns false if it cannot be read as settings.
    pub(super) fn divide_settings(&self, seen: &Path) -> Result<bool> {
        let [base, copy, origin] = self.place.versions(self.run);
        let Some(edits) = self.edits_between(&base, seen) else {
            return Ok(false);
        };
        let mut text = read_small_file(seen);
        let safe_text = divide(&read_small_file(&base), &text, self.path, &self.catalog.watchlist).safe_text;
        // The file was replaced under its cover, so the copy has keys of its own.
        if let Some(own) = self.edits_between(&self.place.origin_or_base(self.run), &copy) {
            let mut all = own;
            all.extend(edits);
            text = Settings::read(&text).edited(&all);
        }
        store(&copy, &text, seen)?;
        store(&base, &safe_text, seen)?;
        tree::remove(&origin)?;
        Ok(true)
    }

    /// The host's text with the keys that are still held, or the command's text if that cannot be read as settings.
    pub(super) fn held_settings(&self) -> Option<Vec<u8>> {
        let [base, copy, _] = self.place.versions(self.run);
        let edits = self.edits_between(&self.place.origin_or_base(self.run), &copy)?;
        Some(Settings::read(&read_small_file(&base)).edited(&edits))
    }

    /// `None` if `new` is not a file of settings.
    fn edits_between(&self, old: &Path, new: &Path) -> Option<Edits> {
        let old = read_small_file(old);
        let new = tree::read(new, MAX_SMALL).ok()?;
        let (mut edits, others) = sort_edits(
            &Settings::read(&old),
            &Settings::read(&new),
            self.path,
            &self.catalog.watchlist,
        )?;
        edits.extend(others);
        Some(edits)
    }
}

/// Replaces a file of the ledger's own, in one step, by one with the mode of `model`.
fn store(path: &Path, mut text: &[u8], model: &Path) -> Result<()> {
    let mode = tree::about(model).map_or(0o644, |about| about.mode() & 0o777);
    let draft = path.with_extension("new");
    tree::remove(&draft)?;
    tree::create(&draft, &mut text, mode)?;
    Ok(tree::rename(&draft, path)?)
}
