//! Settings as a tree of values, whichever format they were in: paths into one, and the edits between two.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// The keys that lead to a value.
pub(super) type KeyPath = Vec<String>;

/// Keys joined by dots, of which `*` stands for any.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(from = "String")]
pub(super) struct Pattern(KeyPath);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Edit {
    pub(super) path: KeyPath,
    /// `None` removes the key.
    pub(super) value: Option<Value>,
}

impl From<String> for Pattern {
    fn from(text: String) -> Self {
        Self(text.split('.').map(String::from).collect())
    }
}

impl Pattern {
    pub(super) fn keys(&self) -> &[String] {
        &self.0
    }

    pub(super) fn depth(&self) -> usize {
        self.0.len()
    }

    /// Whether `path` leads to something that this matches, or into it.
    pub(super) fn covers(&self, path: &[String]) -> bool {
        path.len() >= self.0.len() && self.0.iter().zip(path).all(|(own, key)| own == "*" || own == key)
    }

    /// Each value of `tree` that this matches, after its path.
    pub(super) fn find_in<'a>(&self, tree: &'a Value) -> Vec<(KeyPath, &'a Value)> {
        let mut found = vec![(KeyPath::new(), tree)];
        for own in &self.0 {
            let mut deeper = Vec::new();
            for (path, value) in found {
                let members = value.as_object().into_iter().flatten();
                for (key, member) in members.filter(|(key, _)| own == "*" || own == *key) {
                    deeper.push((extended(&path, key), member));
                }
            }
            found = deeper;
        }
        found
    }
}

pub(super) fn get<'a>(tree: &'a Value, path: &[String]) -> Option<&'a Value> {
    path.iter().try_fold(tree, |value, key| value.get(key))
}

/// Sets a value, or with `None` removes it. Whatever is in the way and is no table becomes one.
pub(super) fn set(tree: &mut Value, path: &[String], value: Option<Value>) {
    let Some((last, parents)) = path.split_last() else {
        return;
    };
    if value.is_none() && get(tree, path).is_none() {
        return;
    }
    let mut parent = tree;
    for key in parents {
        parent = &mut parent[key];
        if !parent.is_object() {
            *parent = Value::Object(Map::new());
        }
    }
    if let Value::Object(table) = parent {
        match value {
            Some(value) => table.insert(last.clone(), value),
            None => table.remove(last),
        };
    }
}

/// The edits that turn `old` into `new`. A list counts as one value, and a new table that is empty as none.
pub(super) fn edits_between(old: &Value, new: &Value) -> Vec<Edit> {
    let mut edits = Vec::new();
    compare(&[], Some(old), new, &mut edits);
    edits
}

fn compare(path: &[String], old: Option<&Value>, new: &Value, edits: &mut Vec<Edit>) {
    match (old, new) {
        (Some(old), _) if old == new => {}
        (None | Some(Value::Object(_)), Value::Object(members)) => {
            for (key, member) in members {
                compare(&extended(path, key), old.and_then(|old| old.get(key)), member, edits);
            }
            let old_keys = old.and_then(Value::as_object).into_iter().flat_map(Map::keys);
            for key in old_keys.filter(|key| !members.contains_key(*key)) {
                let path = extended(path, key);
                edits.push(Edit { path, value: None });
            }
        }
        _ => edits.push(Edit {
            path: path.into(),
            value: Some(new.clone()),
        }),
    }
}

fn extended(path: &[String], key: &str) -> KeyPath {
    let mut longer = path.to_vec();
    longer.push(key.into());
    longer
}
