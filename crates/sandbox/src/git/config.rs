//! Reads git's settings, of which a sandbox needs a few.

use std::path::{Path, PathBuf};

use super::settings::{Entry, Settings};
use super::small_file;

/// Includes may form a circle.
const MAX_FILES: usize = 64;

/// Some files of settings, with all that they include under any condition.
#[derive(Default)]
pub(crate) struct Config {
    /// They are listed whether or not they exist.
    pub(crate) files: Vec<PathBuf>,
    values: Vec<Setting>,
}

#[derive(Debug, PartialEq)]
struct Setting {
    /// `section.key` in lower case, without its subsection.
    key: String,
    subsection: String,
    value: String,
}

impl Config {
    pub(crate) fn read(files: impl IntoIterator<Item = PathBuf>) -> Self {
        let mut config = Self::default();
        for file in files {
            config.add(file);
        }
        config
    }

    /// The user's own settings.
    pub(crate) fn global() -> Self {
        Self::read(Self::global_files())
    }

    pub(crate) fn global_files() -> Vec<PathBuf> {
        match std::env::var_os("GIT_CONFIG_GLOBAL") {
            Some(file) => vec![file.into()],
            None => [in_config_home("config"), expanded("~/.gitconfig")]
                .into_iter()
                .flatten()
                .collect(),
        }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        let last = self.values.iter().rfind(|setting| setting.key == key)?;
        Some(&last.value)
    }

    pub(crate) fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.with_subsections(key).map(|(_, value)| value)
    }

    /// Each value of `key`, after the subsection that it is in.
    pub(crate) fn with_subsections<'a>(&'a self, key: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let found = self.values.iter().filter(move |setting| setting.key == key);
        found.map(|setting| (setting.subsection.as_str(), setting.value.as_str()))
    }

    /// The file of patterns to ignore in every repository.
    pub(crate) fn excludes_file(&self) -> Option<PathBuf> {
        self.get("core.excludesfile")
            .map_or_else(|| in_config_home("ignore"), expanded)
    }

    pub(crate) fn attributes_file(&self) -> Option<PathBuf> {
        self.get("core.attributesfile")
            .map_or_else(|| in_config_home("attributes"), expanded)
    }

    /// `git commit` fails without it.
    pub(crate) fn commit_template(&self) -> Option<PathBuf> {
        expanded(self.get("commit.template")?)
    }

    fn add(&mut self, file: PathBuf) {
        if self.files.len() == MAX_FILES || self.files.contains(&file) {
            return;
        }
        self.files.push(file.clone());
        for setting in parse(&small_file::read(&file)) {
            if setting.key != "include.path" && setting.key != "includeif.path" {
                self.values.push(setting);
            } else if let Some(included) = expanded(&setting.value) {
                self.add(file.parent().unwrap_or(Path::new("/")).join(included));
            }
        }
    }
}

fn in_config_home(name: &str) -> Option<PathBuf> {
    let moved = std::env::var_os("XDG_CONFIG_HOME").filter(|folder| !folder.is_empty());
    let folder = moved.map(PathBuf::from).or_else(|| expanded("~/.config"))?;
    Some(folder.join("git").join(name))
}

pub(crate) fn expanded(path: &str) -> Option<PathBuf> {
    match path.strip_prefix("~/") {
        Some(below_home) => Some(std::env::home_dir()?.join(below_home)),
        None if path.is_empty() => None,
        None => Some(path.into()),
    }
}

fn parse(text: &[u8]) -> Vec<Setting> {
    let mut values = Vec::new();
    for Entry { key, value, .. } in Settings::read(text).entries {
        values.push(Setting {
            key: format!("{}.{}", key.section, key.name),
            subsection: String::from_utf8_lossy(&key.subsection.unwrap_or_default()).into_owned(),
            // A name alone switches its setting on.
            value: String::from_utf8_lossy(value.as_deref().unwrap_or(b"true")).into_owned(),
        });
    }
    values
}

#[cfg(test)]
mod tests {
    #[test]
    fn settings_are_read_as_git_reads_them() {
        let text = "\u{feff}[Core] ExcludesFile = \"/a b;c\" ; why\r\n[includeIf \"gitdir:/x[1]/\"]\r\n\tpath = ../o\\\r\nther\r\n[commit]\ngpgSign\n# a=b\n";
        let expected = [
            ("core.excludesfile", "", "/a b;c"),
            ("includeif.path", "gitdir:/x[1]/", "../other"),
            ("commit.gpgsign", "", "true"),
        ];
        let expected = expected.map(|(key, subsection, value)| super::Setting {
            key: key.into(),
            subsection: subsection.into(),
            value: value.into(),
        });
        assert_eq!(super::parse(text.as_bytes()), expected);
    }
}
