//! Where the user keeps settings of their own. Only those may have crackbox run a command outside the sandbox.

use std::env;
use std::path::{Path, PathBuf};

/// `crackbox` in the user's XDG configuration folder.
pub(crate) fn by_default() -> Option<PathBuf> {
    let named = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from);
    let config = match named.filter(|path| path.is_absolute()) {
        Some(config) => config,
        None => env::home_dir()?.join(".config"),
    };
    Some(config.join("crackbox"))
}

/// Whether the name `path` is in that folder. It may be a link, as those are that managers of dotfiles make.
pub(crate) fn holds(path: &Path) -> bool {
    let holds = || {
        let folder = by_default()?.canonicalize().ok()?;
        let parent = std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?;
        Some(parent.starts_with(folder))
    };
    holds() == Some(true)
}
