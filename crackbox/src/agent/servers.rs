//! Gives an agent the remote MCP servers that its user set up: allows their hosts, and makes secrets of their keys.

use serde_json::Value;
use url::Url;

use crate::SecretValue;
use crate::load::{Setting, Settings};

/// The keys under which Claude and Codex list a server's headers.
const HEADER_TABLES: [&str; 2] = ["headers", "http_headers"];
/// A header with one of these in its name carries a credential.
const TELLING_WORDS: [&str; 6] = ["auth", "cookie", "key", "password", "secret", "token"];
/// A shorter value cannot be told from other text, so it is left to be blanked.
const MIN_KEY_LENGTH: usize = 8;

/// Where a header's credential comes from.
enum Credential<'a> {
    Variable(&'a str),
    Written(&'a str),
}

/// Returns the server's host if it was allowed. Only one that is named, switched on and reached by HTTPS is.
pub(super) fn add_to(settings: &mut Settings, server_name: &str, server: &Value) -> Option<String> {
    let url = Url::parse(server["url"].as_str()?).ok()?;
    let host = url.domain()?;
    let is_plain_name = host
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    if url.scheme() != "https" || !is_plain_name || !host.contains('.') || server["enabled"] == false {
        return None;
    }
    let target = format!("{host}:{}", url.port_or_known_default()?);
    let place = format!("the MCP server {server_name}");
    let mut added = vec![("allow", format!("={target}"))];
    for (header, credential) in credentials_of(server) {
        let name = match credential {
            Credential::Variable(name) if std::env::var(name).is_ok_and(|value| !value.trim().is_empty()) => {
                name.into()
            }
            Credential::Written(value) if value.len() >= MIN_KEY_LENGTH => give_value(settings, server_name, value),
            _ => continue,
        };
        added.push(("secret", format!("{name}@{target}")));
        added.push(("secret-option", format!("{name}=header:{header}")));
    }
    for (key, value) in added {
        settings.list.push(Setting {
            key: key.into(),
            value,
            place: Some(place.clone()),
        });
    }
    Some(host.into())
}

/// Each header of a server's that carries a credential, with that credential.
fn credentials_of(server: &Value) -> Vec<(&str, Credential<'_>)> {
    let texts_in = |key: &str| {
        let members = server[key].as_object().into_iter().flatten();
        members.filter_map(|(header, value)| Some((header.as_str(), value.as_str()?)))
    };
    let mut found = Vec::new();
    if let Some(variable) = server["bearer_token_env_var"].as_str() {
        found.push(("Authorization", Credential::Variable(variable)));
    }
    found.extend(texts_in("env_http_headers").map(|(header, variable)| (header, Credential::Variable(variable))));
    for (header, value) in HEADER_TABLES.into_iter().flat_map(texts_in) {
        // A scheme, such as `Bearer`, may stand in front.
        let last_word = value.split_whitespace().next_back().unwrap_or_default();
        let credential = match last_word
            .strip_prefix("${")
            .and_then(|rest| rest.split([':', '}']).next())
        {
            Some(variable) => Credential::Variable(variable),
            None => Credential::Written(last_word),
        };
        found.push((header, credential));
    }
    found.retain(|(header, _)| {
        TELLING_WORDS
            .iter()
            .any(|word| header.to_ascii_lowercase().contains(word))
    });
    found
}

/// Returns the name of the secret that has this value. Servers that share a key share the secret.
fn give_value(settings: &mut Settings, server_name: &str, value: &str) -> String {
    if let Some((name, _)) = settings.values.iter().find(|(_, known)| known.expose() == value) {
        return name.clone();
    }
    let plain_name = server_name.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
    let name = format!(
        "MCP_{}_KEY_{}",
        plain_name.to_ascii_uppercase(),
        settings.values.len() + 1
    );
    settings.values.insert(name.clone(), SecretValue::new(value));
    name
}
