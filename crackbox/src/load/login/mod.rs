//! `[login]`: keeps an agent's login outside the sandbox.
//!
//! Each of its `keys`, and the access token of a subscription, becomes a secret whose `source` is the agent's own file.
//! The sandbox gets a stand-in for the login file, and `rules` have the proxy answer for the token endpoint.

mod keys;
mod rules;
mod source;
mod table;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};

pub(super) use self::rules::LoginRules;
use self::source::{LoginFile, SubscriptionSource};
pub(super) use self::table::LoginTable;
use self::table::{KeyTable, SubscriptionTable};
use super::settings::Setting;
use super::sources::Surroundings;
use crate::oauth::{AccessToken, jwt, set_at};
use crate::secret::Secret;

const REFRESH_STAND_IN: &str = "PLACEHOLDER-crackbox-keeps-the-refresh-token";
/// The life that the agent is told its stand-in has. The real token is renewed when it is due, whatever the agent asks.
const STAND_IN_SECONDS: u32 = 60 * 60;

/// A login as it was found on this machine.
pub struct Login {
    /// The agent's folder, and the variable that tells the agent where that is.
    pub folder: PathBuf,
    pub folder_variable: Option<String>,
    /// The login file, which is in that folder.
    pub path: PathBuf,
    /// What the sandbox is to find there.
    pub stand_in: Option<Vec<u8>>,
    /// They take the table's place, and name no file, so that a sidecar can be given them.
    pub settings: Vec<Setting>,
    /// What the user must do, if there is no login.
    pub missing: Option<String>,
    form: Option<Form>,
}

/// A stand-in that lacks only the placeholder of `secret`, which goes `at` this place.
struct Form {
    document: Value,
    secret: String,
    at: String,
}

impl Login {
    /// Reads the files, and starts the secrets' sources. Nothing is refreshed until a request needs it.
    pub(super) fn find(table: &LoginTable, around: &Surroundings<'_>) -> Result<Self> {
        let settings = around.settings;
        let file = LoginFile::new(table, table.path(), table.places_of_credentials(), settings);
        let real = file
            .read()
            .with_context(|| format!("to mend the login, {}", table.how))?;
        let mut keys = keys::find(table, &real, settings)?;
        let is_key_chosen = keys.iter().any(|key| key.table.is_chosen_by(&real));
        let oauth = table.oauth.as_ref().filter(|_| !is_key_chosen);
        let subscription = oauth.and_then(|oauth| Some((oauth, oauth.layout().access_token_in(&real)?)));
        if subscription.is_some() || keys.iter().any(|key| !key.is_fallback) {
            keys.retain(|key| !key.is_fallback);
        } else {
            keys.truncate(1);
        }
        let mut names = BTreeSet::new();
        keys.retain(|key| names.insert(key.table.secret.clone()));

        let has_login = subscription.is_some() || !keys.is_empty() || table.has_other_provider();
        let mut login = Self {
            folder: table.folder(),
            folder_variable: table.folder_variable.clone(),
            path: table.path(),
            stand_in: None,
            settings: Vec::new(),
            missing: (!has_login).then(|| table.how.clone()),
            form: keys.iter().find_map(|key| Form::of_key(key.table)),
        };
        for key in keys {
            login.settings.extend(key.start(settings)?);
        }
        let mut rules = LoginRules {
            refuse: table.refuse.clone(),
            token_url: table.oauth.as_ref().map(|oauth| oauth.token_url.clone()),
            answer: None,
        };
        if let Some((oauth, token)) = subscription {
            let (form, answer) = Form::of_subscription(oauth, &real, &token);
            login.form = Some(form);
            rules.answer = Some((oauth.secret.clone(), answer));
            let source = SubscriptionSource::new(table, oauth, file, around.network);
            settings
                .renewables
                .insert(&oauth.secret, Box::new(source), token.lease());
            login.settings.push(keys::secret_for(&oauth.secret, &oauth.hosts)?);
        }
        login
            .settings
            .push(Setting::new(LoginRules::KEY, serde_json::to_string(&rules)?));
        Ok(login)
    }

    /// Finishes the stand-in, now that the secrets have their placeholders.
    pub(super) fn fill_in(&mut self, secrets: &[Secret]) {
        if let Some(mut form) = self.form.take()
            && let Some(secret) = secrets.iter().find(|secret| secret.name() == form.secret)
        {
            set_at(&mut form.document, &form.at, secret.placeholder().into());
            self.stand_in = Some(format!("{:#}\n", form.document).into());
        }
    }
}

impl Form {
    fn of_key(key: &KeyTable) -> Option<Self> {
        let mut document = json!({});
        for (place, text) in &key.set {
            set_at(&mut document, place, text.as_str().into());
        }
        Some(Self {
            document,
            secret: key.secret.clone(),
            at: key.put_at.clone()?,
        })
    }

    /// Also returns the answer to a refresh, which has the same stand-ins.
    fn of_subscription(oauth: &SubscriptionTable, real: &Value, token: &AccessToken) -> (Self, Value) {
        let layout = oauth.layout();
        let mut document = json!({});
        for place in oauth.copy.iter().chain(&layout.scopes) {
            if let Some(value) = real.pointer(place) {
                set_at(&mut document, place, value.clone());
            }
        }
        set_at(&mut document, &layout.refresh_token, REFRESH_STAND_IN.into());
        layout.write_times(token.expires_at, &mut document);

        let mut answer =
            json!({"token_type": "Bearer", "expires_in": STAND_IN_SECONDS, "refresh_token": REFRESH_STAND_IN});
        if let Some(place) = &layout.id_token {
            let real_token = real.pointer(place).and_then(Value::as_str).unwrap_or_default();
            answer["id_token"] = jwt::stand_in(real_token, &oauth.id_claims).into();
            set_at(&mut document, place, answer["id_token"].clone());
        }
        if let Some(scopes) = layout.scopes.and_then(|place| real.pointer(&place)?.as_array()) {
            answer["scope"] = Vec::from_iter(scopes.iter().filter_map(Value::as_str)).join(" ").into();
        }
        let form = Self {
            document,
            secret: oauth.secret.clone(),
            at: layout.access_token,
        };
        (form, answer)
    }
}
