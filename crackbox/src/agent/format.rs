//! Reads JSON or TOML as a tree, and edits its text without disturbing the rest.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Value, json};
use toml_edit::{DocumentMut, Item, Table, TableLike};

use super::json_text;
use super::tree::{Edit, edits_between};

#[derive(Clone, Copy)]
pub(super) enum Format {
    Json,
    Toml,
}

impl Format {
    pub(super) fn of(path: &Path) -> Result<Self> {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("json") => Ok(Self::Json),
            Some("toml") => Ok(Self::Toml),
            _ => bail!("{} is neither JSON nor TOML; list it under copy", path.display()),
        }
    }

    /// The tree is a table. No error quotes the text, which may hold a key.
    pub(super) fn parse(self, text: &str) -> Result<Value> {
        let tree = match self {
            _ if text.trim().is_empty() => json!({}),
            Self::Json => serde_json::from_str(text)?,
            Self::Toml => tree_of_table(parse_toml(text)?.as_table()),
        };
        ensure!(tree.is_object(), "it must be an object, in {{ and }}");
        Ok(tree)
    }

    /// `text`, which [`parse`](Self::parse) accepts, with these edits made.
    pub(super) fn edited(self, text: &str, edits: &[Edit]) -> Result<String> {
        match self {
            Self::Json => {
                let mut text = if text.trim().is_empty() { "{}\n" } else { text }.to_owned();
                for Edit { path, value } in edits {
                    text = json_text::set(&text, path, value.as_ref()).context("it is not JSON")?;
                }
                Ok(text)
            }
            Self::Toml => {
                let mut document = parse_toml(text)?;
                for Edit { path, value } in edits {
                    set_in_table(document.as_table_mut(), path, value.as_ref());
                }
                Ok(document.to_string())
            }
        }
    }

    /// A text for a program to read, whose tree is `wanted`. It is made from `text`, whose tree is `tree`.
    pub(super) fn rewritten(self, text: &str, tree: &Value, wanted: &Value) -> Result<String> {
        match self {
            _ if tree == wanted && !text.trim().is_empty() => Ok(text.into()),
            // A tree says all that JSON can, and to print one is faster than many edits.
            Self::Json => Ok(serde_json::to_string_pretty(wanted)? + "\n"),
            Self::Toml => self.edited(text, &edits_between(tree, wanted)),
        }
    }
}

fn parse_toml(text: &str) -> Result<DocumentMut> {
    text.parse().map_err(|error: toml_edit::TomlError| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("{} at line {}", error.message(), before.matches('\n').count() + 1)
    })
}

fn tree_of_table(table: &dyn TableLike) -> Value {
    let members = table.iter().map(|(key, item)| {
        let tree = match item {
            Item::None => Value::Null,
            Item::Value(value) => tree_of_value(value),
            Item::Table(table) => tree_of_table(table),
            Item::ArrayOfTables(tables) => tables.iter().map(|table| tree_of_table(table)).collect(),
        };
        (key, tree)
    });
    members.collect()
}

fn tree_of_value(value: &toml_edit::Value) -> Value {
    match value {
        toml_edit::Value::String(text) => json!(text.value()),
        toml_edit::Value::Integer(number) => json!(number.value()),
        toml_edit::Value::Float(number) => json!(number.value()),
        toml_edit::Value::Boolean(switch) => json!(switch.value()),
        toml_edit::Value::Datetime(time) => json!(time.value().to_string()),
        toml_edit::Value::Array(items) => items.iter().map(tree_of_value).collect(),
        toml_edit::Value::InlineTable(table) => tree_of_table(table),
    }
}

fn set_in_table(table: &mut dyn TableLike, path: &[String], value: Option<&Value>) {
    let Some((key, rest)) = path.split_first() else { return };
    if rest.is_empty() {
        match (value.and_then(toml_value), table.get_mut(key)) {
            (Some(mut new), Some(Item::Value(old))) => {
                *new.decor_mut() = old.decor().clone();
                *old = new;
            }
            (Some(new), _) => drop(table.insert(key, Item::Value(new))),
            (None, _) => drop(table.remove(key)),
        }
        return;
    }
    if value.is_some() && !table.get(key).is_some_and(Item::is_table_like) {
        let mut inner = Table::new();
        inner.set_implicit(true);
        table.insert(key, Item::Table(inner));
    }
    if let Some(inner) = table.get_mut(key).and_then(Item::as_table_like_mut) {
        set_in_table(inner, rest, value);
    }
}

/// TOML has nothing that stands for `null`.
fn toml_value(value: &Value) -> Option<toml_edit::Value> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(switch) => (*switch).into(),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => whole.into(),
            None => number.as_f64()?.into(),
        },
        Value::String(text) => text.into(),
        Value::Array(items) => items.iter().filter_map(toml_value).collect(),
        Value::Object(members) => {
            let pairs = members
                .iter()
                .filter_map(|(key, member)| Some((key, toml_value(member)?)));
            pairs.collect()
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::agent::tree;

    fn edit(path: &str, value: Option<Value>) -> Edit {
        let path = path.split('.').map(String::from).collect();
        Edit { path, value }
    }

    #[test]
    fn an_edit_keeps_the_order_the_numbers_and_the_comments() {
        let edits = [
            edit("a.b", Some(json!("new"))),
            edit("y", None),
            edit("z", Some(json!(2))),
        ];
        let json = "{\n  \"z\": 1,\n  \"y\": [1, \"}\"],\n  \"x\": 0.10\n}\n";
        assert_eq!(
            Format::Json.edited(json, &edits).unwrap(),
            "{\n  \"z\": 2,\n  \"x\": 0.10,\n  \"a\": {\n    \"b\": \"new\"\n  }\n}\n"
        );
        let toml = "# mine\nz = 1 # why\ny = 2\nx = 0.10\n";
        assert_eq!(
            Format::Toml.edited(toml, &edits).unwrap(),
            "# mine\nz = 2 # why\nx = 0.10\n\n[a]\nb = \"new\"\n"
        );
    }

    fn any_edit() -> impl Strategy<Value = Edit> {
        let value = prop_oneof![
            Just(json!(1)),
            Just(json!("é\"},\n")),
            Just(json!([{"a": true}])),
            Just(json!({"b": 2}))
        ];
        let path = prop::collection::vec("[ab]|c\\.\"", 1..4);
        (path, prop::option::of(value)).prop_map(|(path, value)| Edit { path, value })
    }

    proptest! {
        #[test]
        fn editing_json_text_is_editing_its_tree(edits in prop::collection::vec(any_edit(), 0..12)) {
            let mut expected = json!({});
            for Edit { path, value } in edits.clone() {
                tree::set(&mut expected, &path, value);
            }
            let text = Format::Json.edited("", &edits).unwrap();
            prop_assert_eq!(Format::Json.parse(&text).unwrap(), expected);
        }

        #[test]
        fn toml_is_rewritten_to_the_wanted_tree(edits in prop::collection::vec(any_edit(), 0..12)) {
            let mut wanted = json!({"a": {"b": 1}, "b": {"a": 1}});
            let original = wanted.clone();
            for Edit { path, value } in edits.into_iter().filter(|edit| edit.value.is_some()) {
                tree::set(&mut wanted, &path, value);
            }
            let text = Format::Toml.rewritten("a = { b = 1 }\n[b]\na = 1\n", &original, &wanted).unwrap();
            prop_assert_eq!(Format::Toml.parse(&text).unwrap(), wanted);
        }
    }
}
