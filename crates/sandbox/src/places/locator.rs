//! Turns a place as a manual writes it, such as `~/.ssh` or `$CARGO_HOME/bin`, into paths. It looks at no file.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

/// Reads a variable; tests pass their own.
pub(crate) type Variables<'a> = &'a dyn Fn(&str) -> Option<OsString>;

/// These hold several paths, with colons between them.
const LIST_VARIABLES: [&str; 3] = ["GOPATH", "KUBECONFIG", "PATH"];

#[derive(Clone, Copy)]
pub(super) struct Locator<'a> {
    pub(super) homes: &'a [PathBuf],
    pub(super) variables: Variables<'a>,
}

impl Locator<'_> {
    /// Where the variables put each place, and also where it usually is, since a move leaves the old files behind.
    pub(super) fn everywhere(&self, places: &[&str]) -> Vec<PathBuf> {
        self.locate_all(places, Self::moved_and_usual)
    }

    /// Where a tool that starts now would look for each place.
    pub(super) fn in_use(&self, places: &[&str]) -> Vec<PathBuf> {
        self.locate_all(places, Self::moved_or_usual)
    }

    /// Whether `path` is a home, a folder above one, or a device. `HISTFILE=/dev/null` is a common way to say "none".
    pub(super) fn is_off_limits(&self, path: &Path) -> bool {
        let plain = without_parent_steps(path);
        let is_the_kernels = ["/dev", "/proc", "/sys"].iter().any(|folder| plain.starts_with(folder));
        is_the_kernels || plain.parent().is_none() || self.homes.iter().any(|home| home.starts_with(&plain))
    }

    fn locate_all(&self, places: &[&str], folders_of: fn(&Self, &str) -> Vec<PathBuf>) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for place in places {
            let located = self.locate(place, folders_of);
            // Only a variable can lead somewhere unforeseen.
            let has_variable = place.starts_with('$');
            paths.extend(
                located
                    .into_iter()
                    .filter(|path| !has_variable || !self.is_off_limits(path)),
            );
        }
        paths
    }

    fn locate(&self, place: &str, folders_of: fn(&Self, &str) -> Vec<PathBuf>) -> Vec<PathBuf> {
        let (start, rest) = place.split_once('/').unwrap_or((place, ""));
        let folders = match start.strip_prefix('$') {
            Some(variable) => folders_of(self, variable),
            None if start == "~" => self.homes.to_vec(),
            None => return vec![place.into()],
        };
        if rest.is_empty() {
            return folders;
        }
        folders.iter().map(|folder| folder.join(rest)).collect()
    }

    fn moved_and_usual(&self, variable: &str) -> Vec<PathBuf> {
        let moved = self.values(variable);
        let mut paths: Vec<_> = moved.iter().flat_map(std::path::absolute).collect();
        if let Some(usual) = usual_place(variable) {
            paths.extend(self.locate(usual, Self::moved_and_usual));
        }
        paths
    }

    fn moved_or_usual(&self, variable: &str) -> Vec<PathBuf> {
        let mut moved = self.values(variable);
        moved.retain(|path| path.is_absolute());
        match usual_place(variable) {
            Some(usual) if moved.is_empty() => self.locate(usual, Self::moved_or_usual),
            _ => moved,
        }
    }

    fn values(&self, variable: &str) -> Vec<PathBuf> {
        let Some(value) = (self.variables)(variable) else {
            return Vec::new();
        };
        let written: Vec<PathBuf> = if LIST_VARIABLES.contains(&variable) {
            std::env::split_paths(&value).collect()
        } else {
            vec![value.into()]
        };
        let mut paths = Vec::new();
        for path in written {
            // A quoted `~` reaches the tool as it is, and many tools expand it themselves.
            match path.strip_prefix("~") {
                Ok(rest) => paths.extend(self.homes.iter().map(|home| home.join(rest))),
                Err(_) if path.as_os_str().is_empty() => {}
                Err(_) => paths.push(path),
            }
        }
        paths
    }
}

/// Sorts by bytes, which is several times faster than by components.
pub(super) fn without_repeats(mut paths: Vec<PathBuf>) -> Vec<PathBuf> {
    paths.sort_unstable_by(|left, right| left.as_os_str().cmp(right.as_os_str()));
    paths.dedup();
    paths
}

fn without_parent_steps(path: &Path) -> PathBuf {
    let mut plain = PathBuf::with_capacity(path.as_os_str().len());
    for component in path.components() {
        if component == Component::ParentDir {
            plain.pop();
        } else {
            plain.push(component);
        }
    }
    plain
}

/// What a tool takes for a variable that is not set.
fn usual_place(variable: &str) -> Option<&'static str> {
    let place = match variable {
        "XDG_CACHE_HOME" => "~/.cache",
        "XDG_CONFIG_HOME" => "~/.config",
        "XDG_DATA_HOME" => "~/.local/share",
        "XDG_STATE_HOME" => "~/.local/state",
        "ASDF_DATA_DIR" => "~/.asdf",
        "BUN_INSTALL" => "~/.bun",
        "CARGO_HOME" => "~/.cargo",
        "CLAUDE_CONFIG_DIR" => "~/.claude",
        "CODEX_HOME" => "~/.codex",
        "COMPOSER_HOME" => "$XDG_CONFIG_HOME/composer",
        "DOCKER_CONFIG" => "~/.docker",
        "GH_CONFIG_DIR" => "$XDG_CONFIG_HOME/gh",
        "GOPATH" => "~/go",
        "GRADLE_USER_HOME" => "~/.gradle",
        "HELM_CONFIG_HOME" => "$XDG_CONFIG_HOME/helm",
        "HF_HOME" => "$XDG_CACHE_HOME/huggingface",
        "MISE_CONFIG_DIR" => "$XDG_CONFIG_HOME/mise",
        "MISE_DATA_DIR" => "$XDG_DATA_HOME/mise",
        "MISE_STATE_DIR" => "$XDG_STATE_HOME/mise",
        "NVM_DIR" => "~/.nvm",
        "PNPM_HOME" => "$XDG_DATA_HOME/pnpm",
        "PULUMI_HOME" => "~/.pulumi",
        "PYENV_ROOT" => "~/.pyenv",
        "RBENV_ROOT" => "~/.rbenv",
        "RUSTUP_HOME" => "~/.rustup",
        "SDKMAN_DIR" => "~/.sdkman",
        "UV_PYTHON_INSTALL_DIR" => "$XDG_DATA_HOME/uv/python",
        "UV_TOOL_DIR" => "$XDG_DATA_HOME/uv/tools",
        "VOLTA_HOME" => "~/.volta",
        "ZDOTDIR" => "~",
        "npm_config_cache" => "~/.npm",
        _ => return None,
    };
    Some(place)
}
