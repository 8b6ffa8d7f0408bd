//! Finds the keys that an agent would use, in variables and in its files, and makes a secret of each.

use anyhow::{Result, ensure};
use serde_json::Value;

use super::source::{KeySource, LoginFile};
use super::table::{KeyTable, LoginTable, Spot};
use crate::load::environment::secret_from_environment;
use crate::load::opener::text_of;
use crate::load::settings::{Setting, Settings};
use crate::oauth::text_at;
use crate::secret::{Lease, SecretValue};

/// A key that the user has.
pub(super) struct Key<'a> {
    pub(super) table: &'a KeyTable,
    /// It is `None` if the user gave the secret a source, which is not asked here.
    value: Option<SecretValue>,
    source: Option<KeySource>,
    /// Whether it is used only if there is no other login.
    pub(super) is_fallback: bool,
}

/// In the order of the table. `login_file` is what the login file holds.
pub(super) fn find<'a>(login: &'a LoginTable, login_file: &Value, settings: &Settings) -> Result<Vec<Key<'a>>> {
    let declined = login
        .declined
        .as_ref()
        .and_then(|spot| read_spot(login, spot, settings));
    let declined = Vec::from_iter(
        declined
            .iter()
            .filter_map(Value::as_array)
            .flatten()
            .filter_map(Value::as_str),
    );
    let mut keys = Vec::new();
    for table in &login.key {
        let mut key = Key {
            table,
            value: None,
            source: None,
            is_fallback: table.fallback && !table.is_chosen_by(login_file),
        };
        if let Some(spot) = table.spot() {
            let found = read_spot(login, &spot, settings);
            key.value = found.and_then(|found| text_at(&found, ""));
            key.source = Some(KeySource {
                file: LoginFile::new(login, login.path_of(&spot), vec![spot.at.clone()], settings),
                at: spot.at,
            });
        } else {
            key.value = secret_from_environment(&table.secret, &*settings.opener)?;
        }
        if let Some(value) = &key.value {
            settings.renewables.withheld().add(value);
            key.is_fallback |= declined
                .iter()
                .any(|end| !end.is_empty() && value.expose().ends_with(end));
        }
        if ["secret-from", "oauth"]
            .iter()
            .any(|kind| is_given(settings, kind, &table.secret))
        {
            key = Key {
                table,
                value: None,
                source: None,
                is_fallback: false,
            };
        } else if key.value.is_none() {
            continue;
        }
        keys.push(key);
    }
    Ok(keys)
}

impl Key<'_> {
    /// Starts its source, if it is in a file, and returns the settings that make it a secret.
    pub(super) fn start(self, settings: &Settings) -> Result<Vec<Setting>> {
        let KeyTable { secret, hosts, .. } = self.table;
        if let (Some(source), Some(value)) = (self.source, self.value) {
            settings
                .renewables
                .insert(secret, Box::new(source), Lease::new(value, None));
        }
        let mut implied = vec![secret_for(secret, hosts)?];
        if let Some(placeholder) = &self.table.placeholder
            && !is_given(settings, "placeholder", secret)
        {
            implied.push(Setting::new("placeholder", format!("{secret}={placeholder}")));
        }
        Ok(implied)
    }
}

pub(super) fn secret_for(name: &str, hosts: &[String]) -> Result<Setting> {
    ensure!(!hosts.is_empty(), "name the hosts that {name} serves");
    Ok(Setting::new("secret", format!("{name}@{}", hosts.join(","))))
}

/// Whether the user wrote `--key NAME=…`.
fn is_given(settings: &Settings, key: &str, name: &str) -> bool {
    let is_for_name = |setting: &Setting| setting.value.split('=').next().is_some_and(|own| own.trim() == name);
    settings
        .list
        .iter()
        .any(|setting| setting.key == key && is_for_name(setting))
}

/// A file of settings that cannot be read has no key, and the agent will say what is wrong with it.
fn read_spot(login: &LoginTable, spot: &Spot, settings: &Settings) -> Option<Value> {
    let path = login.path_of(spot);
    let text = text_of(settings.opener.open_secret("an agent's file", &path), &path).ok()?;
    // Such a file can have megabytes, and mostly lacks what is sought.
    let last_name = spot.at.rsplit('/').next().filter(|name| !name.contains('~'));
    if last_name.is_some_and(|name| !text.contains(name)) {
        return None;
    }
    let mut document: Value = serde_json::from_str(&text).ok()?;
    document.pointer_mut(&spot.at).map(Value::take)
}
