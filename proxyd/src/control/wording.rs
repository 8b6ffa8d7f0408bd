//! Says a recorded change in words.

use serde_json::{Map, Value};

/// A change as a sentence, and the fields of its input that the sentence leaves out, each as `name: value`.
pub(super) fn describe(operation: &str, detail: &str) -> (String, Vec<String>) {
    // A long input is stored cut short, and so may not be JSON.
    let mut fields: Map<String, Value> = serde_json::from_str(detail).unwrap_or_default();
    fields.retain(|_, value| *value != "" || operation.starts_with("network_rules"));
    let mut sentence = String::new();
    for (index, piece) in template(operation, &fields).split(['{', '}']).enumerate() {
        let is_field = index % 2 == 1;
        if is_field {
            sentence += &take_first(&mut fields, piece);
        } else {
            sentence += piece;
        }
    }
    // The sentence has said the one, and the other is a hash that tells a reader nothing.
    match operation {
        "network_rules.create" => fields.remove("effect"),
        "users.end_session" | "invites.accept" | "invites.delete" | "revoke_token" => fields.remove("id"),
        _ => None,
    };
    let mut rest = Vec::new();
    for (name, value) in &fields {
        // Outside a change to a route, a null or false is only a default that the caller spelled out.
        let is_default = matches!(value, Value::Null | Value::Bool(false)) && operation != "routes.update";
        if !is_default && *value != "…" && value.as_array().is_none_or(|items| !items.is_empty()) {
            rest.push(format!("{}: {}", name.replace('_', " "), in_words(value)));
        }
    }
    (sentence, rest)
}

/// In braces are the names of fields, of which the first that is there counts. After a `?` is what to say for none.
fn template<'a>(operation: &'a str, fields: &Map<String, Value>) -> &'a str {
    let has = |name: &str| {
        fields
            .get(name)
            .is_some_and(|value| !value.is_null() && *value != false)
    };
    let is_block = fields.get("effect").is_some_and(|effect| effect == "block");
    match operation {
        "routes.create" => "Added the route {host}{path}",
        "routes.update" => "Changed the route {host}{route|path}",
        "routes.delete" => "Deleted the route {host}{route|path}",
        "routes.delete_group" => "Deleted the routes of the group {group}",
        "routes.batch" => "Changed several routes",
        "network_rules.create" if is_block => "Blocked {target} for {folder?everyone}",
        "network_rules.create" => "Allowed {target} for {folder?everyone}",
        "network_rules.delete" => "Removed the rule {target} from {folder?everyone}",
        "secrets.set" => "Set the secret {key} of {scope|folder|user?their own}",
        "secrets.delete" => "Deleted the secret {key} of {scope|folder|user?their own}",
        "secrets.reseal" => "Sealed the store under its newest key",
        "users.create" => "Added the user {username}",
        "users.update" if has("password") => "Changed the password of {sub}",
        "users.update" if has("sign_out") => "Ended all sessions of {sub}",
        "users.update" => "Changed the user {sub}",
        "users.delete" => "Deleted the user {sub}",
        "users.reset_password" => "Made a link to reset the password of {sub}",
        "users.end_session" => "Ended a session of {sub?their own}",
        "grants.create" => "Granted {scope} to {sub}",
        "grants.delete" => "Took {scope} from {sub}",
        "invites.create" => "Made an invite to {scope}",
        "invites.accept" => "Accepted an invite to {scope}",
        "invites.delete" => "Withdrew an invite",
        "sessions.create" => "Signed in with {with}",
        "sessions.delete" if has("why") => "Was signed out, since {why}",
        "sessions.delete" => "Signed out",
        "issue_chat_link" => "Issued a chat link for {target_folder|owner_folder?their folder}",
        "issue_webhook" => "Issued a webhook from {source_label} for {target_folder|owner_folder?their folder}",
        "revoke_token" => "Revoked a link to {jid}",
        "import" => "Imported another store",
        other => other,
    }
}

fn take_first(fields: &mut Map<String, Value>, choice: &str) -> String {
    let (names, otherwise) = choice.split_once('?').unwrap_or((choice, ""));
    for name in names.split('|') {
        match fields.remove(name) {
            None | Some(Value::Null) => {}
            Some(value) if name == "folder" && (value == "" || value == "/") => return "everyone".into(),
            Some(Value::String(scope)) if scope == "folder/root" => return "everyone".into(),
            // A secret's scope begins with its kind, which the sentence does not need.
            Some(Value::String(scope)) if names.starts_with("scope|") && name == "scope" => {
                return scope.split_once('/').map_or(&*scope, |(_, owner)| owner).into();
            }
            Some(value) => return in_words(&value),
        }
    }
    otherwise.into()
}

fn in_words(value: &Value) -> String {
    match value {
        Value::Null => "unset".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(in_words)).join(", "),
        // A route among several is known by its path.
        Value::Object(fields) => match fields.get("path") {
            Some(path) => fields.get("host").map(in_words).unwrap_or_default() + &in_words(path),
            None => Vec::from_iter(fields.iter().map(|(name, value)| format!("{name} {}", in_words(value)))).join(", "),
        },
    }
}
