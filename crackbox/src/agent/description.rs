//! The `[agent]` table of a profile.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::tree::Pattern;

/// Each path starts at the agent's folder, unless it begins with `~/`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Description {
    pub(super) about: String,
    pub(super) command: Vec<String>,
    /// Where the agent keeps its settings and its state.
    pub(super) folder: Option<String>,
    /// The variable that moves that folder.
    pub(super) folder_variable: Option<String>,
    /// These come along, and changes to them are held back.
    pub(super) copy: Vec<String>,
    /// These come along, and changes to them are dropped.
    pub(super) borrow: Vec<String>,
    /// These are too large to copy, and are shown read-only.
    pub(super) show: Vec<String>,
    /// These last from one run to the next, for each project apart. A folder's name ends in `/`.
    pub(super) keep: Vec<String>,
    /// Exceptions to `copy`.
    pub(super) ignore: Vec<String>,
    /// The files of JSON or TOML that are dealt with key by key.
    pub(super) settings: BTreeMap<String, KeyRules>,
}

/// What becomes of each key of one file of settings.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct KeyRules {
    /// Where the host has the file while `folder-variable` is not set.
    pub(super) unless_moved: Option<String>,
    pub(super) harmless: Vec<Pattern>,
    pub(super) remember: Vec<Pattern>,
    pub(super) hold: Vec<Pattern>,
    /// Tables whose keys are projects' paths, each with the keys that a project inherits from a folder above it.
    pub(super) by_project: BTreeMap<String, Vec<String>>,
    pub(super) leave_out: Vec<Pattern>,
    /// Keys whose value is a folder that the agent needs, and which is shown read-only.
    pub(super) show: Vec<Pattern>,
    /// Where MCP servers are described.
    pub(super) servers: Vec<Pattern>,
    /// Values that the sandbox's copy has, whatever the user's says.
    pub(super) set: BTreeMap<Pattern, Value>,
    /// The same, for a file that lacks the outer key.
    pub(super) set_unless: BTreeMap<Pattern, BTreeMap<Pattern, Value>>,
}

/// What becomes of a change that the agent made to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// It is written to the user's file.
    Saved,
    /// It is made again in this project's later sandboxes, and never outside one.
    Remembered,
    /// It waits for `crackbox changes`.
    Held,
}

/// A longer text is no name of a theme or a model.
const MAX_HARMLESS_TEXT: usize = 100;

impl KeyRules {
    /// The longest pattern decides, and a tie or no match holds the change. `value` is `None` for a removal.
    pub(super) fn fate_of(&self, path: &[String], value: Option<&Value>) -> Fate {
        let longest = |patterns: &[Pattern]| {
            let covering = patterns.iter().filter(|pattern| pattern.covers(path));
            covering.map(Pattern::depth).max()
        };
        let held = longest(&self.hold);
        let harmless = longest(&self.harmless);
        if harmless > held {
            let is_harmless = harmless == Some(path.len()) && value.is_none_or(is_plain);
            return if is_harmless { Fate::Saved } else { Fate::Held };
        }
        if longest(&self.remember) > held {
            Fate::Remembered
        } else {
            Fate::Held
        }
    }
}

/// Whether a value is a switch, a number or a simple name, and so can be no path, command or instruction.
fn is_plain(value: &Value) -> bool {
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:[]".contains(&byte);
    match value {
        Value::Bool(_) | Value::Number(_) => true,
        Value::String(text) => text.len() <= MAX_HARMLESS_TEXT && text.bytes().all(is_in_name),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_longest_pattern_decides_and_only_plain_values_are_harmless() {
        let rules = json!({"harmless": ["tui.theme"], "remember": ["tui", "projects"], "hold": ["projects.*.servers"]});
        let rules: KeyRules = serde_json::from_value(rules).unwrap();
        for (path, value, fate) in [
            ("tui theme", json!("dark"), Fate::Saved),
            ("tui theme", json!("../../project/theme"), Fate::Held),
            ("tui theme", json!(["dark"]), Fate::Held),
            ("tui theme command", json!("dark"), Fate::Held),
            ("tui tips", json!(3), Fate::Remembered),
            ("projects /a.b trusted", json!(true), Fate::Remembered),
            ("projects /a.b servers mine command", json!("sh"), Fate::Held),
            ("hooks", json!("sh"), Fate::Held),
        ] {
            let keys: Vec<String> = path.split(' ').map(String::from).collect();
            assert_eq!(rules.fate_of(&keys, Some(&value)), fate, "{path}");
        }
    }
}
