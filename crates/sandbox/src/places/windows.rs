//! The homes of Windows's users, which WSL shows on a mounted drive.

use std::path::{Path, PathBuf};

use super::credentials::credential_stores;
use super::reading;
use super::settings::settings_files;

/// These folders beside the homes are nobody's.
const NOT_HOMES: [&str; 4] = ["All Users", "Default", "Default User", "Public"];
/// Each home costs some hundred looks at a slow drive.
const MAX_HOMES: usize = 16;
/// Programs for Windows keep their logins in `AppData`, and none of them can run in a sandbox.
const STORES: [&str; 5] = ["AppData", "NTUSER.DAT", "_netrc", "ntuser.dat.LOG1", "ntuser.dat.LOG2"];

/// The homes on `drive`. Those of other users cannot be listed, by us or by the command.
pub(crate) fn homes_on(drive: &Path) -> Vec<PathBuf> {
    let is_home = |entry: &std::fs::DirEntry| {
        entry.file_type().is_ok_and(|kind| kind.is_dir())
            && !NOT_HOMES.iter().any(|name| entry.file_name() == *name)
            && entry.path().read_dir().is_ok()
    };
    let homes = reading::entries(&drive.join("Users")).filter(is_home);
    homes.take(MAX_HOMES).map(|entry| entry.path()).collect()
}

/// Tools use the same dot files there as in any home. Our own variables say nothing about them.
pub(crate) fn stores_in(homes: &[PathBuf]) -> Vec<PathBuf> {
    let mut stores = credential_stores(homes, &|_| None);
    stores.extend(homes.iter().flat_map(|home| STORES.map(|name| home.join(name))));
    stores
}

pub(crate) fn settings_in(home: &Path) -> Vec<PathBuf> {
    let mut files = settings_files(&[home.into()], home, &|_| None);
    files.retain(|path| path.starts_with(home));
    files.extend([".gitconfig", ".config/git/config", "pip/pip.ini"].map(|name| home.join(name)));
    files
}
