//! The keys that a policy file may have, and the shape of each one's value.

use anyhow::{Result, bail};

/// How alike a mistyped key and a real one must be, in percent, for the real one to be suggested.
const MIN_LIKENESS: u32 = 80;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    One,
    List,
    /// A list of paths, which are relative to the file.
    Paths,
    /// A list, or a table whose keys and values are joined by this character.
    Pairs(char),
    /// A table, which becomes one setting of JSON.
    Table,
    /// A table of tables, each of which becomes a setting `NAME=JSON`.
    NamedTables,
}

const KEYS: &[(&str, Shape)] = &[
    ("add-host", Shape::Pairs(':')),
    ("allow", Shape::List),
    ("allow-from", Shape::Paths),
    ("allow-private", Shape::List),
    ("ask-timeout", Shape::One),
    ("audit", Shape::One),
    ("aws", Shape::List),
    ("aws-endpoint", Shape::List),
    ("data-dir", Shape::One),
    ("deny", Shape::List),
    ("deny-from", Shape::Paths),
    ("deny-style", Shape::One),
    ("dns-upstream", Shape::One),
    ("env", Shape::Pairs('=')),
    ("expose", Shape::Paths),
    ("folder", Shape::One),
    ("hide", Shape::Paths),
    ("home", Shape::One),
    ("include", Shape::Paths),
    ("instance", Shape::One),
    ("login", Shape::Table),
    ("memory", Shape::One),
    ("mode", Shape::One),
    ("oauth", Shape::NamedTables),
    ("pids", Shape::One),
    ("placeholder", Shape::Pairs('=')),
    ("preset", Shape::List),
    ("protect", Shape::One),
    ("protect-file", Shape::List),
    ("publish", Shape::List),
    ("push", Shape::List),
    ("repo", Shape::List),
    ("review", Shape::One),
    ("secret", Shape::List),
    ("secret-from", Shape::Pairs('=')),
    ("secret-option", Shape::Pairs('=')),
    ("ssh", Shape::List),
    ("timeout", Shape::One),
    ("tmp-size", Shape::One),
    ("upstream-bypass", Shape::List),
    ("upstream-ca", Shape::Paths),
    ("upstream-proxy", Shape::One),
    ("user", Shape::One),
    ("write", Shape::Paths),
];

/// The name and shape of a key as a user spelled it. The error suggests what may have been meant.
pub(super) fn find(spelled: &str) -> Result<(&'static str, Shape)> {
    let key = canonical(spelled);
    if let Some(known) = KEYS.iter().copied().find(|(name, _)| *name == key) {
        return Ok(known);
    }
    let names = Vec::from_iter(KEYS.iter().map(|(name, _)| *name));
    let likeness = |name: &str| (strsim::jaro_winkler(name, &key) * 100.0) as u32;
    match names.iter().max_by_key(|name| likeness(name)) {
        Some(name) if likeness(name) >= MIN_LIKENESS => bail!("unknown key {spelled:?}; did you mean {name:?}?"),
        _ => bail!("unknown key {spelled:?}; the keys are {}", names.join(", ")),
    }
}

/// Forgives capitals, underscores, and the dashes that a flag has in front.
pub(super) fn canonical(spelled: &str) -> String {
    let bare = spelled.trim().trim_start_matches('-');
    bare.to_ascii_lowercase().replace('_', "-")
}

/// Whether `name` is exactly a key's name.
pub(super) fn is_key(name: &str) -> bool {
    KEYS.iter().any(|(known, _)| *known == name)
}

pub(super) fn takes_one(key: &str) -> bool {
    KEYS.contains(&(key, Shape::One))
}
