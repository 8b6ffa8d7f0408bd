//! Follows an agent's login file: takes what other processes save there, and refreshes a token that is due.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use serde_json::Value;

use super::table::{LoginTable, SubscriptionTable};
use crate::load::opener::Opener;
use crate::load::settings::Settings;
use crate::load::sources::{ChangeWatch, Refresher};
use crate::oauth::{AccessToken, Endpoint, Fault, Format, JsonLayout, Network, TokenFile, read_json, text_at};
use crate::secret::{Lease, SecretValue, Source, SourceError, Withheld};

pub(super) struct LoginFile {
    path: PathBuf,
    /// What the user does to log in.
    how: String,
    opener: Arc<dyn Opener>,
    watch: ChangeWatch,
    /// The places of the credentials, each of which is added to `withheld` when it is read.
    credentials: Vec<String>,
    withheld: Withheld,
}

pub(super) struct KeySource {
    pub(super) file: LoginFile,
    pub(super) at: String,
}

pub(super) struct SubscriptionSource {
    file: LoginFile,
    layout: JsonLayout,
    endpoint: Endpoint,
    refresher: Refresher,
    last: Mutex<Option<Attempt>>,
}

/// The last refresh, and the file's access token at the time.
struct Attempt {
    worn: SecretValue,
    /// `None` if the login has ended, so that its token is not sent again for each request.
    fresh: Option<AccessToken>,
}

impl LoginFile {
    pub(super) fn new(table: &LoginTable, path: PathBuf, credentials: Vec<String>, settings: &Settings) -> Self {
        Self {
            path,
            how: table.how.clone(),
            opener: settings.opener.clone(),
            watch: ChangeWatch::default(),
            credentials,
            withheld: settings.renewables.withheld().clone(),
        }
    }

    /// It is `null` if there is no file.
    pub(super) fn read(&self) -> Result<Value> {
        self.watch.note(&self.path);
        let open = |path: &Path, _| self.opener.open_secret("the login file", path);
        let document = read_json(&self.path, &open)?.unwrap_or_default();
        for credential in self.credentials.iter().filter_map(|place| text_at(&document, place)) {
            self.withheld.add(&credential);
        }
        Ok(document)
    }

    fn read_again(&self) -> Result<Value, SourceError> {
        self.read().map_err(|error| SourceError::new(format!("{error:#}")))
    }

    fn ended(&self) -> SourceError {
        let mut error = SourceError::new(format!("the login has ended; the user must {}", self.how));
        error.needs_login = true;
        error
    }
}

impl Source for KeySource {
    fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
        let key = text_at(&self.file.read_again()?, &self.at).ok_or_else(|| self.file.ended())?;
        Ok(Lease::new(key, None))
    }

    fn has_changed(&self) -> Option<bool> {
        Some(self.file.watch.has_changed(&self.file.path))
    }
}

impl SubscriptionSource {
    pub(super) fn new(table: &LoginTable, oauth: &SubscriptionTable, file: LoginFile, network: &Network) -> Self {
        let token_file = TokenFile {
            path: file.path.clone(),
            format: Format::Json(Box::new(oauth.layout()), table.locks(oauth)),
            is_written_in_place: file.opener.is_in_reach(&file.path),
        };
        Self {
            layout: oauth.layout(),
            endpoint: oauth.endpoint(network),
            refresher: Refresher::new(token_file, &file.opener),
            last: Mutex::default(),
            file,
        }
    }
}

impl Source for SubscriptionSource {
    fn fetch(&self, refused: Option<&SecretValue>) -> Result<Lease, SourceError> {
        let stored = self.layout.access_token_in(&self.file.read_again()?);
        let stored = stored.ok_or_else(|| self.file.ended())?;
        let mut last = self.last.lock();
        let token = last
            .as_ref()
            .and_then(|last| last.successor_of(&stored))
            .unwrap_or(&stored)
            .clone();
        let is_refused = refused.is_some_and(|refused| is_same(refused, &token.value));
        if !is_refused && !token.is_due() {
            return Ok(token.lease());
        }

        let has_ended = last
            .as_ref()
            .is_some_and(|last| last.fresh.is_none() && is_same(&last.worn, &stored.value));
        if !has_ended {
            let fresh = match self.refresher.refresh(self.endpoint.clone(), Some(&stored.value)) {
                Ok(fresh) => Some(fresh),
                Err(Fault::GrantRefused | Fault::NoToken) => None,
                Err(fault) => return Err(SourceError::new(fault.to_string())),
            };
            *last = Some(Attempt {
                worn: stored.value,
                fresh: fresh.clone(),
            });
            if let Some(fresh) = fresh {
                return Ok(fresh.lease());
            }
        }
        if is_refused || token.has_expired() {
            return Err(self.file.ended());
        }
        // It cannot be renewed, and serves until its end.
        let mut lease = token.lease();
        lease.renew_in = Some(lease.usable_for);
        Ok(lease)
    }

    fn has_changed(&self) -> Option<bool> {
        Some(self.file.watch.has_changed(&self.file.path))
    }

    fn must_finish(&self) -> bool {
        true
    }
}

impl Attempt {
    /// The token that we were issued, if the file has that or still has the one before. Only we know its whole life.
    fn successor_of(&self, stored: &AccessToken) -> Option<&AccessToken> {
        let fresh = self.fresh.as_ref()?;
        (is_same(&stored.value, &fresh.value) || is_same(&stored.value, &self.worn)).then_some(fresh)
    }
}

fn is_same(one: &SecretValue, other: &SecretValue) -> bool {
    one.expose() == other.expose()
}
