//! Reads claims in the many shapes that issuers give them.

use crackbox_policy::group_matches;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// A string, or a number as text. Anything else reads as empty.
pub(crate) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

/// The items of an array. Anything else has none.
pub(crate) fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// A claim that lists things. Some issuers write a list of one as a lone string, and some write roles as keys.
pub(crate) fn listed(value: &Value) -> Vec<String> {
    let mut entries = match value {
        Value::Array(items) => items.iter().map(text).collect(),
        Value::Object(fields) => fields.keys().cloned().collect(),
        lone => vec![text(lone)],
    };
    entries.retain(|entry| !entry.is_empty());
    entries
}

/// The claim `name`, or else the one that its dots lead to. Names that are URLs have dots of their own.
pub(crate) fn named<'a>(claims: &'a Value, name: &str) -> &'a Value {
    if let Some(value) = claims.get(name) {
        return value;
    }
    for (dot, _) in name.match_indices('.') {
        if let Some(inner) = claims.get(&name[..dot]) {
            let value = named(inner, &name[dot + 1..]);
            if !value.is_null() {
                return value;
            }
        }
    }
    &Value::Null
}

/// The name to show for the person that these claims describe.
pub(crate) fn persons_name(claims: &Value) -> Option<&str> {
    ["name", "preferred_username", "email"]
        .into_iter()
        .find_map(|key| claims[key].as_str())
}

pub(crate) fn is_true(value: &Value) -> bool {
    *value == true || *value == "true" || *value == "1" || *value == 1
}

/// Whether one of `groups` fits one of `globs`, which are in lower case. Keycloak starts a group's path with a slash.
pub(crate) fn is_in_any(globs: &[String], groups: &[String]) -> bool {
    groups.iter().any(|group| {
        let group = group.trim_start_matches('/').to_lowercase();
        globs
            .iter()
            .any(|glob| group_matches(glob.trim_start_matches('/'), &group))
    })
}

/// Whether the issuer left the groups out for being too many, as Entra does past 200.
pub(crate) fn has_too_many_groups(claims: &Value) -> bool {
    !claims["_claim_names"]["groups"].is_null() || is_true(&claims["hasgroups"])
}

/// What a token says, before anyone has checked it.
pub(crate) fn unverified<T: DeserializeOwned>(token: &str) -> Option<T> {
    jsonwebtoken::dangerous::insecure_decode_claims(token).ok()
}

/// When a token says that it ends, in Unix seconds.
pub(crate) fn unverified_end(token: &str) -> Option<i64> {
    #[derive(Deserialize)]
    struct End {
        exp: f64,
    }
    unverified::<End>(token).map(|claims| claims.exp as i64)
}
