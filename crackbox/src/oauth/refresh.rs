//! One refresh of a token that is kept in a file, which other processes may be refreshing too.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::endpoint::{Endpoint, Grant};
use super::token_file::{OpenFile, Stored, TokenFile};
use super::{AccessToken, Fault};
use crate::secret::{SecretValue, exposed};

/// Longer than it takes a lock that a crash left behind to go stale.
const LOCK_WAIT: Duration = Duration::from_secs(70);
/// How long a process that spent the token just before us is given to save the new one.
const RIVAL_WAIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(25);

/// All that a refresh needs, so that a process of its own can do it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Refresh {
    pub(crate) endpoint: Endpoint,
    pub(crate) file: TokenFile,
    /// The access token that is to be replaced, if there is one.
    pub(crate) worn: Option<Zeroizing<String>>,
    pub(crate) unsaved: Option<Unsaved>,
}

/// A refresh token that could not be written, and is used for as long as the file has the one that it replaced.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Unsaved {
    #[serde(with = "exposed")]
    stored: SecretValue,
    #[serde(with = "exposed")]
    live: SecretValue,
    pub(crate) why: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Refreshed {
    pub(crate) access_token: AccessToken,
    pub(crate) unsaved: Option<Unsaved>,
}

impl Refresh {
    /// Takes the token that another process has saved, or else gets and saves one.
    pub(crate) fn run(&self, open: OpenFile<'_>) -> Result<Refreshed, Fault> {
        let start = Instant::now();
        let locks = loop {
            if let Some(locks) = self.file.try_lock(open)? {
                break locks;
            }
            if let Some(adopted) = self.file.read(open).ok().and_then(|stored| self.adopt(&stored)) {
                return Ok(adopted);
            }
            if start.elapsed() > LOCK_WAIT {
                let path = self.file.path.display();
                return Err(Fault::Other(format!("another process keeps {path} locked")));
            }
            std::thread::sleep(POLL);
        };
        let stored = self.file.read(open)?;
        if let Some(adopted) = self.adopt(&stored) {
            return Ok(adopted);
        }
        let outcome = self.spend(&stored.refresh_token.ok_or(Fault::NoToken)?, open);
        drop(locks);
        match outcome {
            Err(Fault::GrantRefused) => self.wait_for_rival(open).ok_or(Fault::GrantRefused),
            outcome => outcome,
        }
    }

    fn spend(&self, stored: &SecretValue, open: OpenFile<'_>) -> Result<Refreshed, Fault> {
        let room = self.file.make_room()?;
        let unsaved = self
            .unsaved
            .as_ref()
            .filter(|unsaved| unsaved.stored.expose() == stored.expose());
        let live = unsaved.map_or(stored, |unsaved| &unsaved.live);
        let mut issued = self.endpoint.ask(Grant::RefreshToken(live))?;
        let live = issued.refresh_token.get_or_insert_with(|| live.clone()).clone();
        let unsaved = self.file.save(&issued, stored, room, open).err().map(|error| Unsaved {
            stored: stored.clone(),
            live,
            why: format!("{error:#}"),
        });
        Ok(Refreshed {
            access_token: issued.access_token,
            unsaved,
        })
    }

    /// The stored access token, if it is one that replaced ours.
    fn adopt(&self, stored: &Stored) -> Option<Refreshed> {
        let token = stored.access_token.as_ref()?;
        let is_worn = self.worn.as_ref().is_some_and(|worn| **worn == token.value.expose());
        let is_usable = !is_worn && !token.has_expired();
        is_usable.then(|| Refreshed {
            access_token: token.clone(),
            unsaved: None,
        })
    }

    /// Codex holds no lock while it waits for the endpoint, so it may have been first.
    fn wait_for_rival(&self, open: OpenFile<'_>) -> Option<Refreshed> {
        // Only a file with access tokens in it has anything to adopt.
        self.file.read(open).ok()?.access_token?;
        let start = Instant::now();
        while start.elapsed() < RIVAL_WAIT {
            if let Some(adopted) = self.file.read(open).ok().and_then(|stored| self.adopt(&stored)) {
                return Some(adopted);
            }
            std::thread::sleep(POLL);
        }
        None
    }
}
