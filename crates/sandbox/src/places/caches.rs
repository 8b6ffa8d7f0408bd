//! The folders that toolchains must be able to write to.

use std::path::PathBuf;

use super::locator::{Locator, Variables, without_repeats};

const CACHES: &[&str] = &[
    "$XDG_CACHE_HOME",
    "$BUN_INSTALL/install/cache",
    "$CARGO_HOME/git",
    "$CARGO_HOME/registry",
    "$CARGO_TARGET_DIR",
    "$CCACHE_DIR",
    "$COREPACK_HOME",
    "$DENO_DIR",
    "$GOCACHE",
    "$GOMODCACHE",
    "$GOPATH/pkg",
    "$GRADLE_USER_HOME",
    "$npm_config_cache",
    "~/.m2/repository",
    "~/.m2/wrapper",
    "$PIP_CACHE_DIR",
    "$PNPM_HOME/store",
    "$npm_config_store_dir",
    "$POETRY_CACHE_DIR",
    "$SCCACHE_DIR",
    "$UV_CACHE_DIR",
    // `uvx` makes its environments in the cache, but fails unless it can lock this folder.
    "$UV_TOOL_DIR",
    "~/.yarn/berry",
    "$YARN_CACHE_FOLDER",
];
/// Few people have these, and each costs a mount. pyenv's pip fails unless it can rewrite the shims.
const IF_PRESENT: &[&str] = &[
    "$PYENV_ROOT/shims",
    "$PNPM_HOME/.tools",
    "$XDG_STATE_HOME/pnpm",
    "$UV_PYTHON_INSTALL_DIR",
    "$XDG_DATA_HOME/hatch",
    "$XDG_DATA_HOME/virtualenv",
    "$XDG_DATA_HOME/virtualenvs",
    "~/.node-gyp",
    "~/.nuget/packages",
];

/// The caches of a shared home. They are unresolved, and need not exist.
pub(crate) fn caches(homes: &[PathBuf], variables: Variables<'_>) -> Vec<PathBuf> {
    let locator = Locator { homes, variables };
    let mut caches = locator.in_use(CACHES);
    caches.extend(locator.in_use(IF_PRESENT).into_iter().filter(|path| path.exists()));
    without_repeats(caches)
}

#[cfg(test)]
mod tests {
    use super::caches;
    use crate::places::scratch_home::ScratchHome;

    #[test]
    fn a_cache_is_where_its_variable_says_and_is_never_the_home() {
        let mut home = ScratchHome::new();
        home.set("CARGO_HOME", "~/rust");
        home.set("GOPATH", "~/one:~/two");
        home.set("XDG_CACHE_HOME", "relative");
        home.set("GRADLE_USER_HOME", "~");
        let found = caches(&home.homes(), &home.variables());
        home.assert_lists(&found, &["rust/registry", "one/pkg", "two/pkg", ".cache", ".npm"]);
        home.assert_omits(&found, &[".cargo/registry", "go/pkg", ".pyenv/shims", ""]);
    }
}
