//! One file of JSON or TOML in the user's set-up: the copy that a sandbox gets, and what becomes of each key it changes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use crackbox_relay::text_file;
use serde_json::Value;

use super::description::{Fate, KeyRules};
use super::disk::{Change, Content, Opened, PRIVATE_FILE, Redactor, Scratch, replace_file};
use super::format::Format;
use super::kept::Kept;
use super::places::{Places, Project, without_links};
use super::tree::{self, Edit, KeyPath, edits_between};
use crate::load::Opener;

/// Each edit takes a pass over the user's file.
const MAX_EDITS: usize = 1000;

pub(super) struct SettingsFile {
    /// What the profile calls it.
    name: String,
    rules: KeyRules,
    format: Format,
    /// Where the sandbox has it.
    pub(super) path: PathBuf,
    pub(super) path_on_host: PathBuf,
    /// The user's file, less what concerns other projects and with what the profile sets.
    text: String,
    tree: Value,
    /// `tree` without its credentials.
    base: Value,
}

/// A file of the user's as it is on the host. One that is missing is empty.
struct Original {
    content: Option<Content>,
    text: String,
    tree: Value,
}

impl SettingsFile {
    pub(super) fn read(name: &str, rules: &KeyRules, places: &Places, opener: &dyn Opener) -> Result<Self> {
        let path = places.locate(name)?;
        let path_on_host = match &rules.unless_moved {
            Some(usual) if !places.is_moved => places.locate(usual)?,
            _ => path.clone(),
        };
        let format = Format::of(&path)?;
        let original = Original::read(&path_on_host, format, opener)?;
        let tree = adapted(original.tree.clone(), rules, &places.project);
        Ok(Self {
            name: name.into(),
            rules: rules.clone(),
            format,
            path,
            path_on_host,
            text: format.rewritten(&original.text, &original.tree, &tree)?,
            tree,
            base: Value::Null,
        })
    }

    /// The MCP servers that it describes, each after its name.
    pub(super) fn servers(&self) -> Vec<(String, &Value)> {
        let found = self
            .rules
            .servers
            .iter()
            .flat_map(|pattern| pattern.find_in(&self.tree));
        found
            .filter_map(|(mut path, server)| Some((path.pop()?, server)))
            .collect()
    }

    /// The folders that it names, and that the agent needs.
    pub(super) fn folders(&self) -> impl Iterator<Item = &Path> {
        let found = self.rules.show.iter().flat_map(|pattern| pattern.find_in(&self.tree));
        let paths = found.filter_map(|(_, value)| value.as_str().map(Path::new));
        paths.filter(|path| path.is_absolute() && path.is_dir())
    }

    /// Writes the sandbox's copy. Returns the keys whose credential was blanked.
    pub(super) fn write_copy(
        &mut self,
        scratch: &Scratch,
        kept: &Kept,
        redactor: &dyn Redactor,
    ) -> Result<Vec<KeyPath>> {
        let cannot_redact = || {
            let path = self.path_on_host.display();
            format!("cannot take the credentials out of {path}; move them to variables")
        };
        let redacted = redactor
            .redact(&self.path_on_host, self.text.as_bytes())
            .with_context(cannot_redact)?;
        let redacted = String::from_utf8_lossy(&redacted);
        self.base = if redacted == self.text {
            self.tree.clone()
        } else {
            self.format.parse(&redacted).with_context(cannot_redact)?
        };
        let mut wanted = self.base.clone();
        kept.recall(&self.name, &mut wanted);
        let copy = self.format.rewritten(&redacted, &self.base, &wanted)?;
        scratch.write(&self.path, copy.as_bytes(), PRIVATE_FILE)?;
        let mut blanked = Vec::new();
        for Edit { path, value } in edits_between(&self.tree, &self.base) {
            let own = tree::get(&self.tree, &path).unwrap_or(&Value::Null).to_string();
            if redactor.mask(own.as_bytes()) != value.unwrap_or_default().to_string().as_bytes() {
                blanked.push(path);
            }
        }
        Ok(blanked)
    }

    /// Deals with the changes to the sandbox's copy. Returns the keys that were saved, and the change that is to be held.
    pub(super) fn conclude(
        &self,
        scratch: &Scratch,
        kept: &Kept,
        opener: &dyn Opener,
    ) -> Result<(Vec<KeyPath>, Option<Change>)> {
        let left = scratch.read(&self.path)?.context("it was removed")?;
        let left = self
            .format
            .parse(&text_file::decode(&left.bytes).context("it is not text")?)?;
        let mut saved = Vec::new();
        let mut remembered = Vec::new();
        let mut held = Vec::new();
        for edit in edits_between(&self.base, &left) {
            match self.rules.fate_of(&edit.path, edit.value.as_ref()) {
                Fate::Saved => saved.push(edit),
                Fate::Remembered => remembered.push(edit),
                Fate::Held => held.push(self.with_credentials(edit)),
            }
        }
        kept.remember(&self.name, &self.base, remembered)?;
        if saved.is_empty() && held.is_empty() {
            return Ok((Vec::new(), None));
        }
        ensure!(
            saved.len() + held.len() <= MAX_EDITS,
            "more than {MAX_EDITS} keys were changed"
        );

        // The user may have changed other keys meanwhile, so the edits are made to the file as it is now.
        let path = without_links(&self.path_on_host);
        let Original { content, mut text, .. } = Original::read(&self.path_on_host, self.format, opener)?;
        let mode = content.as_ref().map_or(PRIVATE_FILE, |content| content.mode);
        let mut before = content.map(|content| content.bytes);
        if !saved.is_empty() {
            let edited = self.format.edited(&text, &saved)?;
            if replace_file(&path, edited.as_bytes(), mode).is_ok() {
                before = Some(edited.clone().into_bytes());
                text = edited;
            } else {
                held.append(&mut saved);
            }
        }
        let after = self.format.edited(&text, &held)?;
        let change = (after != text).then(|| Change {
            path,
            before,
            after: Some(after.into_bytes()),
            mode,
        });
        Ok((saved.into_iter().map(|edit| edit.path).collect(), change))
    }

    /// A list is replaced whole. Its items that are as the sandbox got them become the user's own again.
    fn with_credentials(&self, mut edit: Edit) -> Edit {
        let given = tree::get(&self.base, &edit.path);
        if let (Some(left), Some(given), Some(own)) = (&mut edit.value, given, tree::get(&self.tree, &edit.path)) {
            restore(left, given, own);
        }
        edit
    }
}

/// A credential comes back only to the place that it was taken from, or with the whole item of a list that had it.
fn restore(left: &mut Value, given: &Value, own: &Value) {
    if left == given {
        *left = own.clone();
        return;
    }
    match (left, given, own) {
        (Value::Array(items), Value::Array(given), Value::Array(own)) => {
            let mut unused: Vec<_> = given.iter().zip(own).map(Some).collect();
            for (index, item) in items.iter_mut().enumerate() {
                let alike = unused
                    .iter()
                    .position(|pair| pair.is_some_and(|(given, _)| given == item));
                let is_nested = item.is_object() || item.is_array();
                let chosen = alike.or(is_nested.then_some(index));
                if let Some((given, own)) = chosen.and_then(|chosen| unused.get(chosen).copied()).flatten() {
                    restore(item, given, own);
                }
                if let Some(alike) = alike {
                    unused[alike] = None;
                }
            }
        }
        (Value::Object(fields), Value::Object(given), Value::Object(own)) => {
            for (key, field) in fields {
                if let Some((given, own)) = given.get(key).zip(own.get(key)) {
                    restore(field, given, own);
                }
            }
        }
        _ => {}
    }
}

impl Original {
    fn read(path: &Path, format: Format, opener: &dyn Opener) -> Result<Self> {
        let read = || -> Result<Self> {
            let content = Opened::at(path, opener)?.map(|opened| Content::of(opened.file));
            let content = content.transpose()?;
            let bytes = content.as_ref().map_or(&[][..], |content| &content.bytes);
            let text = text_file::decode(bytes).context("it is not text")?;
            let tree = format.parse(&text)?;
            Ok(Self { content, text, tree })
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }
}

/// The user's settings, less what concerns other projects and with what the profile sets.
fn adapted(mut tree: Value, rules: &KeyRules, project: &Project) -> Value {
    for (key, inherited) in &rules.by_project {
        let Some(Value::Object(projects)) = tree.get_mut(key) else {
            continue;
        };
        projects.retain(|folder, _| project.lies_below(folder.as_ref()) || project.holds(folder.as_ref()));
        for (folder, entry) in projects {
            if let Value::Object(entry) = entry
                && !project.holds(folder.as_ref())
            {
                entry.retain(|key, _| inherited.contains(key));
            }
        }
    }
    for pattern in &rules.leave_out {
        let paths: Vec<_> = pattern.find_in(&tree).into_iter().map(|(path, _)| path).collect();
        for path in paths {
            tree::set(&mut tree, &path, None);
        }
    }
    let mut values = Vec::from_iter(&rules.set);
    for (pattern, more) in &rules.set_unless {
        if pattern.find_in(&tree).is_empty() {
            values.extend(more);
        }
    }
    for (pattern, value) in values {
        tree::set(&mut tree, pattern.keys(), Some(value.clone()));
    }
    tree
}
