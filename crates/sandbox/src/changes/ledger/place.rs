//! One listed file or folder, and what becomes of the host's own changes to it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use super::version::{Identity, Version, parent_of};
use crate::autorun::{Catalog, Found, Kind};
use crate::tree;

pub(super) const PLACES: &str = "places";
/// A mount needs something to lie on. On the host that is a link to here, where no file can ever be.
pub(super) const PLACEHOLDER: &str = "/dev/null/held-by-crackbox";
const TEMPORARY: &str = ".crackbox-held-";
/// A larger file is not searched for the run's secrets, and so not shown anew.
const MAX_SEARCHED: u64 = 16 << 20;

/// What the ledger needs of a sandbox that is running.
pub(crate) trait Lender {
    /// Mounts `copy` at `now`, which is about to be renamed to `path` unless it is that already.
    fn lend(&mut self, copy: &Path, now: &Path, path: &Path) -> Result<()>;

    /// Keeps the command from renaming or removing anything until `resume_moves`. Returns false if it is in the midst of that.
    fn pause_moves(&mut self) -> bool;

    fn resume_moves(&mut self);

    /// The device and the number of what the command finds at `path`.
    fn sees(&mut self, path: &Path) -> Option<(u64, u64)>;

    /// It can until the command may have got itself a namespace in which it can remove a file from under a mount.
    fn can_tell_the_hosts_doing(&mut self) -> bool;

    fn has_secret(&self, content: &[u8]) -> bool;
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Place {
    number: u32,
    pub(super) found: Found,
    pub(super) standing: Standing,
    /// Whether its copy is mounted over it. A file with credentials has a cover of another kind.
    pub(super) is_lent: bool,
    /// Whether the host's version must stay out of the command's sight.
    pub(super) is_private: bool,
    /// Whether the host replaced it. Until it was covered again, the command could write to the new file.
    pub(super) was_replaced: bool,
    /// That of its [project](project_of), by which it is known again when that is renamed.
    pub(super) project: Option<Identity>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Standing {
    /// It was covered before the command could reach it, so a change under the cover is the host's.
    Guarded(Version),
    /// We put this there while the command ran, or it has a second name. The command may have a way to it, so any change counts as the command's.
    Taken(Version),
    /// The command and the host see the same thing.
    Open,
}

/// A place, with all that is needed to work on it.
pub(super) struct Site<'a> {
    pub(super) path: &'a Path,
    pub(super) place: &'a mut Place,
    pub(super) run: &'a Path,
    pub(super) catalog: &'a Catalog,
}

impl Place {
    pub(super) fn new(number: u32, found: Found) -> Self {
        Self {
            number,
            project: Version::of_itself(project_of(&found)).map(|project| project.identity),
            found,
            standing: Standing::Open,
            is_lent: false,
            is_private: false,
            was_replaced: false,
        }
    }

    /// What the host is to have. Like the next two, it is absent for a file that is.
    pub(super) fn base(&self, run: &Path) -> PathBuf {
        run.join(format!("{PLACES}/{}.base", self.number))
    }

    /// The command's version.
    pub(super) fn copy(&self, run: &Path) -> PathBuf {
        self.base(run).with_extension("copy")
    }

    /// What the command's version started from. It is there only where that is no longer the base.
    pub(super) fn origin(&self, run: &Path) -> PathBuf {
        self.base(run).with_extension("origin")
    }

    pub(super) fn origin_or_base(&self, run: &Path) -> PathBuf {
        let origin = self.origin(run);
        if tree::about(&origin).is_some() {
            origin
        } else {
            self.base(run)
        }
    }

    pub(super) fn versions(&self, run: &Path) -> [PathBuf; 3] {
        [self.base(run), self.copy(run), self.origin(run)]
    }
}

impl Site<'_> {
    /// Keeps up with what the host does. It returns false if what is at the path may be the command's, and must be taken.
    pub(super) fn follow_the_host(
        &mut self,
        may_be_hosts: bool,
        mut lender: Option<&mut (dyn Lender + '_)>,
    ) -> Result<bool> {
        let now = Version::of(self.path);
        match (&self.place.standing, &now) {
            (Standing::Guarded(known) | Standing::Taken(known), Some(now)) if known == now => {}
            (Standing::Guarded(known), Some(now)) if known.identity == now.identity => {
                self.place.standing = Standing::Guarded(now.clone());
                self.refresh(lender.as_deref())?;
            }
            // While the folder is the same and the mount lay on the name, only the host can have replaced the file.
            (Standing::Guarded(known), _) if may_be_hosts && Some(known.parent) == parent_of(self.path) => {
                if !self.adopt(now, lender.as_deref_mut())? {
                    return Ok(true);
                }
            }
            _ => {
                self.place.standing = Standing::Open;
                return Ok(false);
            }
        }
        if self.place.found.kind == Kind::GitSettings && self.place.is_lent {
            self.land_safe_keys(lender.is_none())?;
        }
        Ok(true)
    }

    /// Returns whether it is covered again.
    fn adopt(&mut self, now: Option<Version>, lender: Option<&mut (dyn Lender + '_)>) -> Result<bool> {
        let copy = self.place.copy(self.run);
        self.place.was_replaced = true;
        let is_same_kind =
            |about: std::fs::Metadata| !about.is_symlink() && about.is_dir() == self.place.base(self.run).is_dir();
        let Some(version) = now.filter(|_| tree::about(self.path).is_some_and(is_same_kind)) else {
            for version in self.place.versions(self.run) {
                tree::remove(&version)?;
            }
            self.place.standing = Standing::Open;
            self.place.is_lent = false;
            self.trust_the_host()?;
            return Ok(false);
        };
        self.place.standing = Standing::Guarded(version);
        match lender {
            Some(lender) if self.place.is_lent => {
                lender.lend(&copy, self.path, self.path)?;
                self.refresh(Some(lender))?;
            }
            lender => self.refresh(lender.as_deref())?,
        }
        Ok(true)
    }

    /// Takes the host's new version for the base, and shows it to the command unless that has its own.
    fn refresh(&mut self, lender: Option<&(dyn Lender + '_)>) -> Result<()> {
        let [base, copy, origin] = self.place.versions(self.run);
        if !self.place.is_lent {
            return self.trust_the_host();
        }
        if tree::are_alike(self.path, &base) {
            return Ok(());
        }
        let previous = base.with_extension("previous");
        tree::remove(&previous)?;
        tree::rename(&base, &previous)?;
        self.trust_the_host()?;
        if tree::about(&origin).is_none() {
            tree::copy(&previous, &origin)?;
        }
        let Some(lender) = lender else { return Ok(()) };
        let is_harmless =
            |file: &Path| tree::read(file, MAX_SEARCHED).is_ok_and(|content| !lender.has_secret(&content));
        self.place.is_private = !tree::walk(&base, &mut |file, about| !about.is_file() || is_harmless(file));
        if self.place.is_private {
            return Ok(());
        }
        if self.place.found.kind == Kind::GitSettings {
            return self.show_hosts_keys(&previous);
        }
        // The command may be changing its copy at this moment. It then keeps what it has.
        if tree::are_alike(&copy, &origin) && show(&base, &copy).is_ok() {
            tree::remove(&origin)?;
        }
        Ok(())
    }

    pub(super) fn trust_the_host(&self) -> Result<()> {
        let base = self.place.base(self.run);
        tree::remove(&base)?;
        match tree::copy(self.path, &base) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            copied => Ok(copied?),
        }
    }

    /// A name beside the place for what is about to be exchanged with it.
    pub(super) fn temporary(&self) -> PathBuf {
        self.path
            .with_file_name(format!("{TEMPORARY}{}", hex::encode(rand::random::<[u8; 4]>())))
    }
}

/// Gives `copy` the content of `base`, and leaves it the file or folder that is mounted.
fn show(base: &Path, copy: &Path) -> std::io::Result<()> {
    if base.is_dir() {
        for name in tree::names(copy)? {
            tree::remove(&copy.join(name))?;
        }
        return tree::copy_content(base, copy);
    }
    let (file, _) = tree::open(copy, OFlags::WRONLY)?;
    tree::overwrite(&file, &tree::read(base, MAX_SEARCHED)?)?;
    file.set_permissions(base.symlink_metadata()?.permissions())
}

/// The folder with which a listed file can move and mean the same. For git's files it is the one that git's folder is in.
pub(super) fn project_of(found: &Found) -> &Path {
    match found.kind {
        Kind::Listed(_) => &found.anchor,
        _ => found.anchor.parent().unwrap_or(&found.anchor),
    }
}

/// Another sandbox in the same folder leaves these too.
pub(super) fn is_placeholder(path: &Path) -> bool {
    path.read_link().is_ok_and(|target| target == Path::new(PLACEHOLDER))
}

pub(super) fn is_temporary(path: &Path) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(TEMPORARY.as_bytes()))
}
