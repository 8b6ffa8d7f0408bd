//! Turns a table of a policy file into JSON, so that it is one setting's value and serde can check it.

use serde_json::{Map, Value};
use toml::de::DeValue;

use super::keys;

/// The keys inside these are the user's own, and are kept as they are written.
const FREE_TABLES: [&str; 3] = ["chosen-by", "send", "set"];

pub(super) fn to_json(value: &DeValue<'_>) -> Value {
    convert(value, false)
}

fn convert(value: &DeValue<'_>, is_free: bool) -> Value {
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Boolean(flag) => (*flag).into(),
        // No key takes a number, and a client's id may look like one.
        DeValue::Integer(number) => number.to_string().into(),
        DeValue::Float(number) => number.to_string().into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => items.iter().map(|item| convert(item.get_ref(), is_free)).collect(),
        DeValue::Table(table) => {
            let mut object = Map::new();
            for (key, item) in table {
                let key = key.get_ref();
                let key = if is_free { key.to_string() } else { keys::canonical(key) };
                let item = convert(item.get_ref(), is_free || FREE_TABLES.contains(&key.as_str()));
                object.insert(key, item);
            }
            object.into()
        }
    }
}
