//! Finds an agent's profile: a built-in one, a user's own, or the one laid over the other.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::description::Description;
use super::format::Format;
use crate::load::{Opener, Settings, text_of};

const BUILT_IN: [(&str, &str); 3] = [
    ("aider", include_str!("../../agents/aider.toml")),
    ("claude", include_str!("../../agents/claude.toml")),
    ("codex", include_str!("../../agents/codex.toml")),
];
/// The name of the table that makes a policy file a profile.
const TABLE: &str = "agent";
/// The most profiles that may extend one another in a row.
const MAX_EXTENSIONS: usize = 8;

pub struct Agent {
    pub name: String,
    /// The files that make up its profile. Each extends those before it.
    pub texts: Vec<ProfileText>,
    pub(super) description: Description,
}

pub struct ProfileText {
    pub name: String,
    /// It is `None` for a built-in one.
    pub path: Option<PathBuf>,
    pub text: String,
}

/// Where profiles are looked for, beside the built-in ones.
struct Shelf<'a> {
    folder: Option<&'a Path>,
    opener: &'a dyn Opener,
}

impl Agent {
    /// The names of the built-in profiles, and of those in the user's `folder`.
    pub fn names(folder: Option<&Path>) -> BTreeSet<String> {
        let mut names: BTreeSet<String> = BUILT_IN.iter().map(|(name, _)| (*name).into()).collect();
        let entries = folder.and_then(|folder| folder.read_dir().ok());
        for entry in entries.into_iter().flatten().flatten() {
            let file_name = entry.file_name().to_string_lossy().into_owned();
            names.extend(
                file_name
                    .strip_suffix(".toml")
                    .filter(|name| is_name(name))
                    .map(String::from),
            );
        }
        names
    }

    pub fn find(name: &str, folder: Option<&Path>, opener: &dyn Opener) -> Result<Self> {
        let shelf = Shelf { folder, opener };
        let name = shelf.proper_name(name)?;
        let mut texts = Vec::new();
        let table = shelf.gather(&name, &mut texts, MAX_EXTENSIONS)?;
        let place = texts.last().map(ProfileText::place).unwrap_or_default();
        let description: Description =
            serde_json::from_value(table).with_context(|| format!("the [agent] table of {place}"))?;
        ensure!(
            !description.command.is_empty(),
            "{place} names no program; add an [agent] table with command = [\"PROGRAM\"]"
        );
        Ok(Self {
            name,
            texts,
            description,
        })
    }

    pub fn about(&self) -> &str {
        &self.description.about
    }

    /// The program, and the arguments that go before the user's. It is never empty.
    pub fn command(&self) -> &[String] {
        &self.description.command
    }

    /// Adds all of the profile that is a policy.
    pub fn add_to(&self, settings: &mut Settings) -> Result<()> {
        for profile in &self.texts {
            match &profile.path {
                Some(path) => settings.add_profile(path, TABLE)?,
                None => settings.add_built_in(&profile.place(), &profile.text, TABLE)?,
            }
        }
        Ok(())
    }
}

impl ProfileText {
    /// Where it is, for a person to read.
    pub fn place(&self) -> String {
        match &self.path {
            Some(path) => path.display().to_string(),
            None => format!("the built-in {}", self.name),
        }
    }

    fn table(&self) -> Result<Value> {
        let mut tree = Format::Toml.parse(&self.text).with_context(|| self.place())?;
        Ok(tree.get_mut(TABLE).map_or_else(|| json!({}), Value::take))
    }
}

impl Shelf<'_> {
    /// The name of the profile that the user means, whatever the case of its letters.
    fn proper_name(&self, typed: &str) -> Result<String> {
        let names = Agent::names(self.folder);
        let typed = typed.trim();
        let found = names.get(typed);
        if let Some(name) = found.or_else(|| names.iter().find(|name| name.eq_ignore_ascii_case(typed))) {
            return Ok(name.clone());
        }
        let names = Vec::from_iter(names).join(", ");
        let folder = self.folder.unwrap_or(Path::new("~/.config/crackbox/agents")).display();
        bail!("no agent is called {typed:?}; there are {names}, and a file {folder}/NAME.toml adds one")
    }

    /// Adds the files of a profile to `texts`, and returns their `[agent]` tables as one.
    fn gather(&self, name: &str, texts: &mut Vec<ProfileText>, extensions_left: usize) -> Result<Value> {
        let built_in = BUILT_IN.iter().find(|(known, _)| *known == name);
        let mut table = json!({});
        if let Some((_, text)) = built_in {
            let profile = ProfileText {
                name: name.into(),
                path: None,
                text: (*text).into(),
            };
            table = profile.table()?;
            texts.push(profile);
        }
        let Some(own) = self.users_own(name)? else {
            return Ok(table);
        };
        let mut additions = own.table()?;
        if let Some(base) = additions.as_object_mut().and_then(|keys| keys.remove("extends")) {
            let base = base
                .as_str()
                .with_context(|| format!("{}: extends takes a name in quotes", own.place()))?;
            let base = self.proper_name(base).with_context(|| own.place())?;
            if built_in.is_none() {
                ensure!(
                    extensions_left > 0,
                    "{} extends itself; name another agent",
                    own.place()
                );
                table = self.gather(&base, texts, extensions_left - 1)?;
            } else {
                ensure!(
                    base == name,
                    "{} extends the built-in {name}; to extend {base}, rename it",
                    own.place()
                );
            }
        }
        lay_over(&mut table, additions);
        texts.push(own);
        Ok(table)
    }

    fn users_own(&self, name: &str) -> Result<Option<ProfileText>> {
        let path = self.folder.map(|folder| folder.join(format!("{name}.toml")));
        let Some(path) = path.filter(|path| path.symlink_metadata().is_ok()) else {
            return Ok(None);
        };
        Ok(Some(ProfileText {
            name: name.into(),
            text: text_of(self.opener.open_settings("an agent's profile", &path), &path)?,
            path: Some(path),
        }))
    }
}

/// Tables are merged and lists are added to. A command, like any single value, is replaced.
fn lay_over(base: &mut Value, additions: Value) {
    match (base, additions) {
        (Value::Object(table), Value::Object(members)) => {
            for (key, member) in members {
                match table.get_mut(&key) {
                    Some(known) if key != "command" => lay_over(known, member),
                    _ => drop(table.insert(key, member)),
                }
            }
        }
        (Value::Array(list), Value::Array(items)) => list.extend(items),
        (single, replacement) => *single = replacement,
    }
}

fn is_name(text: &str) -> bool {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    is_plain && text.starts_with(|first: char| first.is_ascii_alphanumeric())
}
