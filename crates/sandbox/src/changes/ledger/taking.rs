//! Moves the command's version of a file off the host, and back for the moment of a rename.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;

use super::place::{Lender, PLACEHOLDER, Site, Standing, is_placeholder};
use super::version::Version;
use crate::autorun::{GitFolders, Kind};
use crate::git::read_small_file;
use crate::tree;
use crate::unfollowed::in_folder;

impl Site<'_> {
    /// Takes what is at the path, if a tool would run it. With a lender, the command goes on seeing it there.
    pub(super) fn take(&mut self, lender: Option<&mut (dyn Lender + '_)>) -> Result<()> {
        let Some(lender) = lender else {
            return self.try_to_take(None);
        };
        let [base, copy, _] = self.place.versions(self.run);
        let is_absent = tree::about(self.path).is_none_or(|about| about.is_dir());
        if is_absent || (tree::about(&copy).is_none() && tree::are_alike(self.path, &base)) {
            self.place.is_lent = false;
            return Ok(());
        }
        let outcome = if lender.pause_moves() {
            self.try_to_take(Some(lender))
        } else {
            Ok(())
        };
        lender.resume_moves();
        match outcome {
            // The command has moved or shut something meanwhile. The next look finds it as it is then.
            Err(error) if is_a_race(&error) => Ok(()),
            outcome => outcome,
        }
    }

    /// Puts the command's version at the path, which drops the cover.
    pub(super) fn release(&mut self) -> io::Result<()> {
        let copy = self.place.copy(self.run);
        let temporary = self.temporary();
        let exchanged = tree::copy(&copy, &temporary).and_then(|()| tree::exchange(&temporary, self.path));
        tree::remove(&temporary)?;
        exchanged?;
        self.place.is_lent = false;
        tree::remove(&copy)
    }

    fn try_to_take(&mut self, mut lender: Option<&mut (dyn Lender + '_)>) -> Result<()> {
        let [base, copy, _] = self.place.versions(self.run);
        let Some(about) = tree::about(self.path).filter(|about| !about.is_dir()) else {
            self.place.is_lent = false;
            return Ok(());
        };
        if is_placeholder(self.path) || tree::are_alike(self.path, &base) {
            return self.lend_again(lender);
        }
        if lender.is_some() && self.place.found.kind == Kind::GitSteps {
            return Ok(());
        }
        // What lies under a cover of another kind must not come into sight as a copy.
        if let Some(lender) = &mut lender
            && !self.is_in_sight(&about, *lender)
        {
            return Ok(());
        }
        let folder = self.path.parent().unwrap_or(self.path);
        tree::about(folder)
            .map(|about| tree::open_up(folder, &about))
            .transpose()?;
        tree::open_up(self.path, &about)?;

        let kind = if about.is_symlink() {
            &Kind::GitLink
        } else {
            &self.place.found.kind
        };
        let trusted = read_small_file(&base);
        let danger = self
            .catalog
            .danger(kind, self.path, self.path, &trusted, &GitFolders::on_host());
        let is_settings = *kind == Kind::GitSettings;
        if danger.is_none() && !(is_settings && self.place.is_lent) {
            self.place.is_lent = false;
            tree::remove(&copy)?;
            tree::remove(&self.place.origin(self.run))?;
            return self.trust_the_host();
        }

        let seen = base.with_extension("seen");
        tree::remove(&seen)?;
        let is_same_file = !is_settings && link(self.path, &about, &seen)?;
        if !is_same_file {
            copy_if_same(self.path, &about, &seen)?;
        }
        let is_divided = is_settings && self.divide_settings(&seen)?;
        if is_same_file {
            tree::remove(&copy)?;
            tree::rename(&seen, &copy)?;
        } else if !is_divided {
            tree::remove(&copy)?;
            // Of a pipe or a socket nothing is kept.
            tree::about(&seen).map(|_| tree::copy(&seen, &copy)).transpose()?;
        }
        let Some(lender) = lender else { return Ok(()) };
        self.put_in_its_place(&about, (!is_same_file).then_some(&seen), lender)
    }

    /// Whether the command can read the file already, or it is one that we put under the command's copy and has no secret.
    fn is_in_sight(&self, about: &Metadata, lender: &mut dyn Lender) -> bool {
        let number = |about: &Metadata| (about.dev(), about.ino());
        let Some(seen) = lender.sees(self.path) else {
            return false;
        };
        let is_under_the_copy = tree::about(&self.place.copy(self.run)).is_some_and(|copy| number(&copy) == seen);
        seen == number(about) || (is_under_the_copy && !lender.has_secret(&read_small_file(self.path)))
    }

    /// The host's version is there, though perhaps as another file, which has no cover.
    fn lend_again(&mut self, lender: Option<&mut (dyn Lender + '_)>) -> Result<()> {
        let copy = self.place.copy(self.run);
        if let Some(lender) = lender
            && tree::about(&copy).is_some()
            && let Some(version) = Version::of(self.path)
        {
            lender.lend(&copy, self.path, self.path)?;
            self.place.standing = Standing::Taken(version);
            self.place.is_lent = true;
        }
        Ok(())
    }

    /// Exchanges the command's file for the host's version, on which the copy is mounted already. So the command sees no gap.
    ///
    /// `seen` is what the file held when it was copied, unless the copy is the file itself.
    fn put_in_its_place(&mut self, taken: &Metadata, seen: Option<&Path>, lender: &mut dyn Lender) -> Result<()> {
        let [base, copy, _] = self.place.versions(self.run);
        if tree::about(&copy).is_none() {
            return Ok(tree::remove_entry(self.path)?);
        }
        let temporary = self.temporary();
        let has_base = tree::about(&base).is_some() && !self.place.is_private;
        let mut exchange = || {
            if has_base {
                tree::copy(&base, &temporary)?;
            } else {
                tree::make_link(PLACEHOLDER.as_ref(), &temporary)?;
            }
            lender.lend(&copy, &temporary, self.path)?;
            anyhow::Ok(tree::exchange(&temporary, self.path)?)
        };
        if let Err(error) = exchange() {
            // The file is still the command's to change, or it has gone. Either way this copy is out of date.
            self.place.is_lent = false;
            tree::remove(&copy)?;
            tree::remove(&temporary)?;
            return Err(error);
        }
        self.place.is_lent = true;
        // The command may have had a moment to tamper with it, so it is checked after its version is read.
        let version = Version::of(self.path);
        if is_placeholder(self.path) || tree::are_alike(self.path, &base) {
            self.place.standing = version.map_or(Standing::Open, Standing::Taken);
        }
        if let Some(displaced) = tree::about(&temporary) {
            let is_newer = match seen {
                Some(seen) => !tree::are_alike(&temporary, seen),
                None => displaced.ino() != taken.ino(),
            };
            let is_in_sight = lender.sees(&temporary) == Some((displaced.dev(), displaced.ino()));
            if is_newer && is_in_sight && displaced.is_file() {
                self.catch_up(&temporary, &displaced, seen)?;
            }
        }
        Ok(tree::remove(&temporary)?)
    }

    /// Gives the copy what was written to the file while it was being taken.
    fn catch_up(&self, displaced: &Path, about: &Metadata, seen: Option<&Path>) -> Result<()> {
        let latest = self.place.base(self.run).with_extension("latest");
        tree::remove(&latest)?;
        copy_if_same(displaced, about, &latest)?;
        if let Some(seen) = seen.filter(|_| self.place.found.kind == Kind::GitSettings) {
            return self.carry_keys(seen, &latest, &self.place.copy(self.run));
        }
        if let Ok((mut file, _)) = tree::open(&self.place.copy(self.run), rustix::fs::OFlags::WRONLY) {
            let length = io::copy(&mut std::fs::File::open(&latest)?, &mut file)?;
            file.set_len(length)?;
            file.set_permissions(latest.metadata()?.permissions())?;
        }
        Ok(())
    }
}

/// Gives the file a second name, if both are on one file system. A command that has it open then goes on writing to the copy.
fn link(path: &Path, about: &Metadata, name: &Path) -> io::Result<bool> {
    let (folder, old_name) = in_folder(path)?;
    let is_storable = about.is_file() || about.is_symlink();
    if !is_storable
        || rustix::fs::linkat(folder, old_name, rustix::fs::CWD, name, rustix::fs::AtFlags::empty()).is_err()
    {
        return Ok(false);
    }
    if name.symlink_metadata()?.ino() != about.ino() {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(true)
}

/// Fails if the file at `path` is no longer the one that `about` is of, which the command was known to see.
fn copy_if_same(path: &Path, about: &Metadata, to: &Path) -> io::Result<()> {
    if !about.is_file() {
        return if about.is_symlink() {
            tree::make_link(&path.read_link()?, to)
        } else {
            Ok(())
        };
    }
    let (file, now) = tree::open(path, rustix::fs::OFlags::RDONLY)?;
    if now.ino() != about.ino() {
        return Err(io::ErrorKind::NotFound.into());
    }
    let copy = tree::create(to, &mut io::Read::take(file, now.len()), now.mode() & 0o777)?;
    copy.set_modified(now.modified()?)
}

fn is_a_race(error: &anyhow::Error) -> bool {
    use io::ErrorKind::{InvalidInput, NotADirectory, NotFound, PermissionDenied};
    error.downcast_ref::<io::Error>().is_some_and(|error| {
        let is_link = error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
        is_link || matches!(error.kind(), NotFound | NotADirectory | InvalidInput | PermissionDenied)
    })
}
