//! Reads a policy file: TOML whose keys are the flags' names.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::audit_file::Destination;
use super::keys::{self, Shape};
use super::opener::text_of;
use super::resources::Resources;
use super::settings::{Setting, Settings};
use super::sources::{CREDENTIAL_KEYS, Origin, below_home};
use super::table;

pub(super) const MAX_FILES: usize = 256;

impl Settings {
    /// Adds the settings of a policy file that the user named.
    pub fn load(&mut self, path: &Path) -> Result<()> {
        self.main_file = Some(path.into());
        self.add_file("--policy", path, true, None)
    }

    /// Adds the settings of a user's profile, which has one more table than a policy file.
    pub(crate) fn add_profile(&mut self, path: &Path, own_table: &str) -> Result<()> {
        self.add_file("an agent's profile", path, true, Some(own_table))
    }

    /// The same for a profile that is part of the program. `name` stands for its path in errors.
    pub(crate) fn add_built_in(&mut self, name: &str, text: &str, own_table: &str) -> Result<()> {
        self.list.extend(parse(Path::new(name), text, Some(own_table))?);
        Ok(())
    }

    /// For policy files that were read from `copy`, a copy of the working folder, such as its base branch.
    ///
    /// The files that they read stay those of the copy. The paths that they open or hide become the working folder's.
    pub fn aim_at_working_folder(&mut self, copy: &Path) -> Result<()> {
        let copy = std::path::absolute(copy)?;
        let is_in_copy = |path: &PathBuf| std::path::absolute(path).is_ok_and(|path| path.starts_with(&copy));
        ensure!(
            self.files.iter().any(is_in_copy),
            "--policy-copy: no --policy file is in {}",
            copy.display()
        );
        let working_folder = std::env::current_dir()?;
        for setting in self.list.iter_mut().filter(|setting| setting.place.is_some()) {
            if ["audit", "expose", "hide", "write"].contains(&setting.key.as_str())
                && let Ok(path) = std::path::absolute(&setting.value)
                && let Ok(inside) = path.strip_prefix(&copy)
            {
                setting.value = working_folder.join(inside).display().to_string();
            }
        }
        // It holds another copy of each tracked file that the policy hides.
        self.add("hide", [copy.to_string_lossy()]);
        Ok(())
    }

    /// Adds the settings of the files that `path` includes, and then its own. No file is read twice.
    ///
    /// `what` is the flag or key that named it, and `is_users_choice` is false if a project's file had a say in that.
    fn add_file(&mut self, what: &str, path: &Path, is_users_choice: bool, own_table: Option<&str>) -> Result<()> {
        if self.files.iter().any(|known| real_path(known) == real_path(path)) {
            return Ok(());
        }
        ensure!(self.files.len() < MAX_FILES, "a policy has at most {MAX_FILES} files");
        self.files.push(path.to_owned());

        let text = text_of(self.opener.open_settings(what, path), path)?;
        let is_users_own = is_users_choice && self.opener.is_users_own(path);
        let mut own = Vec::new();
        for setting in parse(path, &text, own_table)? {
            if setting.key == "include" {
                self.add_file("include", Path::new(&setting.value), is_users_own, None)
                    .with_context(|| setting.origin())?;
            } else {
                ensure!(
                    is_users_own || !is_for_user_alone(&setting),
                    "{}: this {} acts outside the sandbox, so a project's policy cannot have it; \
                     move it to a file in ~/.config/crackbox that no sandbox can write, or to a flag",
                    setting.origin(),
                    setting.key
                );
                if self.opener.is_in_reach(path) {
                    check_files_are_beside(&setting, path)?;
                }
                own.push(setting);
            }
        }
        self.list.extend(own);
        Ok(())
    }
}

/// Whether a setting would have crackbox run a command, or send and rewrite an agent's login.
fn is_for_user_alone(setting: &Setting) -> bool {
    let is_command = |text: &str| matches!(Origin::parse(text), Ok(Origin::Command(_)));
    let (_, after_name) = setting.value.split_once('=').unwrap_or_default();
    match setting.key.as_str() {
        // The user's AWS profile may name a command, and an endpoint decides who is sent its session token.
        "aws" | "aws-endpoint" | "login" => true,
        "secret-from" => is_command(after_name),
        "oauth" => {
            let table: Value = serde_json::from_str(after_name).unwrap_or_default();
            CREDENTIAL_KEYS
                .iter()
                .any(|key| table[key].as_str().is_some_and(is_command))
        }
        _ => false,
    }
}

/// A credential's file is sent to a host that the policy names, and may be rewritten with what that host answers.
fn check_files_are_beside(setting: &Setting, policy: &Path) -> Result<()> {
    let (_, after_name) = setting.value.split_once('=').unwrap_or_default();
    let table: Value = serde_json::from_str(after_name).unwrap_or_default();
    let origins = match setting.key.as_str() {
        "secret-from" => vec![after_name],
        "oauth" => CREDENTIAL_KEYS.iter().filter_map(|key| table[key].as_str()).collect(),
        _ => return Ok(()),
    };
    let policy = real_path(policy);
    for origin in origins {
        if let Ok(Origin::File(file)) = Origin::parse(origin) {
            ensure!(
                !file.exists() || real_path(&file).starts_with(policy.parent().unwrap_or(&policy)),
                "{}: a project's policy cannot take a credential from {}, which is outside its folder; \
                 move this to a file in ~/.config/crackbox that no sandbox can write, or to a flag",
                setting.origin(),
                file.display()
            );
        }
    }
    Ok(())
}

fn real_path(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

/// The settings of one file, with its `include`s still among them. `own_table` is passed over.
fn parse(path: &Path, text: &str, own_table: Option<&str>) -> Result<Vec<Setting>> {
    let mut reader = Reader {
        path,
        line_ends: text.match_indices('\n').map(|(offset, _)| offset).collect(),
        settings: Vec::new(),
    };
    // The parser's full message would quote the line, which may hold a password.
    let table = DeTable::parse(text).map_err(|error| {
        let place = reader.place(error.span().map_or(0, |span| span.start));
        let problem = error.message();
        anyhow!("{place}: {problem}; a line looks like allow = [\"example.com\"]")
    })?;
    for (key, value) in table.get_ref() {
        if own_table == Some(key.get_ref()) {
            continue;
        }
        let (name, shape) = keys::find(key.get_ref()).with_context(|| reader.place(key.span().start))?;
        reader.flatten(name, shape, "", value)?;
    }
    Ok(reader.settings)
}

/// Gathers the settings of one file.
struct Reader<'a> {
    path: &'a Path,
    /// The offset of each line end, to turn an offset into a line number.
    line_ends: Vec<usize>,
    settings: Vec<Setting>,
}

impl Reader<'_> {
    /// Adds a setting for each text in `value`. `prefix` is made of the keys of the tables that `value` is in.
    fn flatten(&mut self, key: &str, shape: Shape, prefix: &str, value: &Spanned<DeValue<'_>>) -> Result<()> {
        let place = self.place(value.span().start);
        match (value.get_ref(), shape) {
            (DeValue::Table(_), Shape::Table) => self.add(key, table::to_json(value.get_ref()).to_string(), place),
            (DeValue::Table(tables), Shape::NamedTables) => {
                for (name, item) in tables {
                    self.add_named_table(key, name, item)?;
                }
            }
            (_, Shape::Table) => bail!("{place}: {key} is a table; write [{key}] above its keys"),
            (_, Shape::NamedTables) => bail!("{place}: {key} is a table; write [{key}.NAME] above its keys"),
            (DeValue::String(text), _) if key == "hide" && self.stays_a_pattern(text.trim()) => {
                // It may be a file's own name too. It is a pattern all the same, since a sandbox can make such a file.
                let path = self.locate(text.trim());
                if path.symlink_metadata().is_ok() {
                    self.add(key, path.to_string_lossy().into_owned(), place.clone());
                }
                self.add(key, text.trim().into(), place);
            }
            (DeValue::String(text), _) if is_path(key, shape, text) => {
                let path = self.locate(text.trim());
                self.add(key, path.to_string_lossy().into_owned(), place);
            }
            (DeValue::String(text), _) if key == "secret-from" => {
                let whole = format!("{prefix}{text}");
                let (name, origin) = whole.split_once('=').unwrap_or((&whole, ""));
                self.add(key, format!("{name}={}", self.locate_origin(origin)), place);
            }
            (DeValue::String(text), _) => self.add(key, format!("{prefix}{text}"), place),
            (DeValue::Integer(seconds), _) if key == "ask-timeout" => self.add(key, seconds.to_string(), place),
            (DeValue::Integer(number), _) if Resources::KEYS.contains(&key) => self.add(key, number.to_string(), place),
            (DeValue::Boolean(is_on), Shape::One) => self.add(key, is_on.to_string(), place),
            (DeValue::Array(items), Shape::List | Shape::Paths | Shape::Pairs(_)) => {
                for item in items.iter() {
                    self.flatten(key, shape, prefix, item)?;
                }
            }
            (DeValue::Table(table), Shape::Pairs(joint)) => {
                for (spanned_name, item) in table {
                    let name = spanned_name.get_ref();
                    // Below a table's header, TOML puts every key into that table. Only a host may have a key's name.
                    if key != "add-host" && keys::is_key(name) {
                        let place = self.place(spanned_name.span().start);
                        bail!("{place}: {name} is inside the [{key}] table; move it above that line");
                    }
                    // A dotted key, such as an unquoted host name, is a table in a table.
                    let joint = if item.get_ref().is_table() { '.' } else { joint };
                    self.flatten(key, shape, &format!("{prefix}{name}{joint}"), item)?;
                }
            }
            (_, Shape::One) => bail!("{place}: {key} takes one value in quotes"),
            _ => bail!("{place}: {key} takes text in quotes, or a list such as {key} = [\"…\", \"…\"]"),
        }
        Ok(())
    }

    fn add_named_table(&mut self, key: &str, name: &Spanned<DeString<'_>>, item: &Spanned<DeValue<'_>>) -> Result<()> {
        let place = self.place(name.span().start);
        let name = name.get_ref();
        let mut table = table::to_json(item.get_ref());
        ensure!(
            table.is_object() && !name.contains('='),
            "{place}: write [{key}.NAME] above these keys, where NAME is a secret's"
        );
        for credential in CREDENTIAL_KEYS {
            if let Some(Value::String(origin)) = table.get_mut(credential) {
                *origin = self.locate_origin(origin);
            }
        }
        self.add(key, format!("{name}={table}"), place);
        Ok(())
    }

    fn add(&mut self, key: &str, value: String, place: String) {
        self.settings.push(Setting {
            key: key.into(),
            value,
            place: Some(place),
        });
    }

    /// `FILE:LINE` for an offset into the text.
    fn place(&self, offset: usize) -> String {
        let line = self.line_ends.partition_point(|end| *end < offset) + 1;
        format!("{}:{line}", self.path.display())
    }

    /// A pattern applies to the writable folders, wherever the policy is.
    fn stays_a_pattern(&self, text: &str) -> bool {
        let starts_at_home = Path::new(text).starts_with("~");
        is_pattern(text) && !starts_at_home
    }

    /// A path in the file starts at the home folder if it begins with `~`, and else at the file's own folder.
    fn locate(&self, path: &str) -> PathBuf {
        let folder = self.path.parent().unwrap_or(Path::new(""));
        below_home(path).unwrap_or_else(|| folder.join(path))
    }

    /// The same for the path in `file:PATH`. Any other text stays as it is.
    fn locate_origin(&self, text: &str) -> String {
        match Origin::parse(text) {
            Ok(Origin::File(path)) => format!("file:{}", self.locate(&path.to_string_lossy()).display()),
            _ => text.into(),
        }
    }
}

/// Whether a value of `hide` is written as a pattern.
pub fn is_pattern(text: &str) -> bool {
    text.starts_with('!') || text.contains(['*', '?', '['])
}

fn is_path(key: &str, shape: Shape, text: &str) -> bool {
    match key {
        "audit" => matches!(Destination::parse(text), Destination::File(_)),
        "data-dir" => true,
        _ => shape == Shape::Paths,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_kept_as_written_and_a_path_starts_at_the_policy() {
        let folder = tempfile::tempdir().unwrap();
        let beside = |name: &str| folder.path().join(name);
        std::fs::write(beside("[id].key"), "").unwrap();
        std::fs::write(
            beside("policy.toml"),
            "hide = [' **/*.pem ', '!ca.pem', '~/*.key', '[id].key', 'keys']",
        )
        .unwrap();
        let mut settings = Settings::default();
        settings.load(&beside("policy.toml")).unwrap();

        let values: Vec<_> = settings
            .list
            .iter()
            .map(|setting| PathBuf::from(&setting.value))
            .collect();
        let in_home = std::env::home_dir().unwrap().join("*.key");
        assert_eq!(
            values,
            [
                "**/*.pem".into(),
                "!ca.pem".into(),
                in_home,
                beside("[id].key"),
                "[id].key".into(),
                beside("keys")
            ]
        );
    }
}
