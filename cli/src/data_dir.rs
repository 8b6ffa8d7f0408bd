//! Where state is kept.

use std::env;
use std::path::PathBuf;

/// `crackbox` in the user's XDG state folder.
pub(crate) fn default() -> Option<PathBuf> {
    let named = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("crackbox"))
}
