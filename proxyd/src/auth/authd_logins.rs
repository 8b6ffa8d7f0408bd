//! Turns authd's cookies into its tokens, with one refresh for each cookie however many requests bring it.
//!
//! authd replaces a cookie at each refresh, and ends the whole login if it sees the old one again. So the outcome is
//! kept under both: the new cookie uses it until its token ends, and the old one until the browser has the new one.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crackbox_store::now;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::HeaderValue;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use zeroize::Zeroizing;

use crate::authd::{self, Authd, Refreshed};
use crate::crypto::sha256;
use crate::visit::Visit;

/// Beyond this many cookies, all are forgotten but those that a request may still need.
const MAX_COOKIES: usize = 16_384;
const MAX_REFRESHES: usize = 256;
/// A token is not used in its last seconds, in which it could end before it has been verified.
const LAST_SECONDS: i64 = 2;

pub(crate) struct AuthdLogins {
    /// By the hash of the cookie.
    slots: Mutex<HashMap<[u8; 32], Slot>>,
    refreshes: Arc<Semaphore>,
}

enum Slot {
    Refreshing(Shared<BoxFuture<'static, Outcome>>),
    /// The refresh spent this cookie.
    Spent(Arc<Renewal>),
    /// The refresh gave this cookie.
    Live(Arc<Renewal>),
}

/// `None` if authd knows no such login.
type Outcome = Result<Option<Arc<Renewal>>, String>;

struct Renewal {
    refreshed: Refreshed,
    /// When the new cookie first came back, which shows that the browser has it.
    delivered_at: OnceLock<i64>,
    is_ended: AtomicBool,
}

pub(super) struct AuthdLogin {
    pub(super) token: Zeroizing<String>,
    /// The line that gives the browser its new cookie, if it sent the old one.
    pub(super) set_cookie: Option<HeaderValue>,
}

impl AuthdLogins {
    pub(super) fn new() -> Self {
        Self {
            slots: Mutex::default(),
            refreshes: Arc::new(Semaphore::new(MAX_REFRESHES)),
        }
    }

    pub(super) fn knows(&self, cookie: &str) -> bool {
        self.slots.lock().contains_key(&sha256(cookie.as_bytes()))
    }

    pub(super) async fn find(
        self: &Arc<Self>,
        authd: &Authd,
        visit: &Visit<'_>,
        cookie: &str,
    ) -> Result<Option<AuthdLogin>, String> {
        let hash = sha256(cookie.as_bytes());
        let refreshing = {
            let mut slots = self.slots.lock();
            match slots.get(&hash) {
                Some(Slot::Live(renewal)) if renewal.is_usable() => {
                    renewal.delivered_at.get_or_init(now);
                    return Ok(Some(renewal.login(None)));
                }
                Some(Slot::Spent(renewal)) if renewal.is_in_grace(visit.settings.login.refresh_grace()) => {
                    return Ok(Some(renewal.login_with_cookie()));
                }
                Some(Slot::Refreshing(refreshing)) => refreshing.clone(),
                other => {
                    // authd is about to see a spent cookie and end the login, so its successor must not go on here.
                    if let Some(Slot::Spent(renewal)) = other {
                        renewal.is_ended.store(true, Relaxed);
                    }
                    let refreshing = self.begin_refresh(authd, visit, cookie)?;
                    slots.insert(hash, Slot::Refreshing(refreshing.clone()));
                    refreshing
                }
            }
        };
        Ok(refreshing.await?.map(|renewal| renewal.login_with_cookie()))
    }

    /// Stops honouring a cookie whose login authd is asked to end, and the one before or after it.
    pub(crate) fn forget(&self, cookie: &str) {
        if let Some(Slot::Spent(renewal) | Slot::Live(renewal)) = self.slots.lock().get(&sha256(cookie.as_bytes())) {
            renewal.is_ended.store(true, Relaxed);
        }
    }

    /// The refresh is a task of its own, since its outcome must be kept even if every client leaves.
    fn begin_refresh(
        self: &Arc<Self>,
        authd: &Authd,
        visit: &Visit<'_>,
        cookie: &str,
    ) -> Result<Shared<BoxFuture<'static, Outcome>>, String> {
        let permit = self.refreshes.clone().try_acquire_owned();
        let permit = permit.map_err(|_| "too many refreshes are waiting for it")?;
        let logins = self.clone();
        let pool = visit.pool.clone();
        let url = authd.url.clone();
        let grace = visit.settings.login.refresh_grace();
        let cookie = Zeroizing::new(cookie.to_owned());
        let task = tokio::spawn(async move {
            let refreshed = authd::refresh(&pool, &url, &cookie).await;
            let outcome = refreshed.map(|refreshed| refreshed.map(Renewal::new));
            logins.keep(&cookie, &outcome, grace);
            drop(permit);
            outcome
        });
        let outcome = task.map(|joined| joined.unwrap_or_else(|_| Err("the refresh was cut short".into())));
        Ok(outcome.boxed().shared())
    }

    fn keep(&self, cookie: &str, outcome: &Outcome, grace: u32) {
        let mut slots = self.slots.lock();
        slots.remove(&sha256(cookie.as_bytes()));
        let Ok(Some(renewal)) = outcome else { return };
        if slots.len() >= MAX_COOKIES {
            make_room(&mut slots, grace);
        }
        let successor = renewal.refreshed.set_cookie.as_ref().and_then(authd::cookie_set_by);
        slots.insert(sha256(cookie.as_bytes()), Slot::Spent(renewal.clone()));
        slots.insert(
            sha256(successor.unwrap_or(cookie).as_bytes()),
            Slot::Live(renewal.clone()),
        );
    }
}

/// Forgetting a live cookie costs only a refresh, but forgetting one in its grace could end a login.
fn make_room(slots: &mut HashMap<[u8; 32], Slot>, grace: u32) {
    slots.retain(|_, slot| match slot {
        Slot::Refreshing(_) => true,
        Slot::Spent(renewal) => renewal.is_in_grace(grace),
        Slot::Live(_) => false,
    });
    if slots.len() >= MAX_COOKIES / 2 {
        slots.retain(|_, slot| matches!(slot, Slot::Refreshing(_)));
    }
}

impl Renewal {
    fn new(refreshed: Refreshed) -> Arc<Self> {
        Arc::new(Self {
            refreshed,
            delivered_at: OnceLock::new(),
            is_ended: AtomicBool::new(false),
        })
    }

    fn is_usable(&self) -> bool {
        !self.is_ended.load(Relaxed) && now() + LAST_SECONDS < self.refreshed.issued.ends_at
    }

    /// Whether the spent cookie still counts. A reply can be lost, so the `grace` seconds begin only at delivery.
    fn is_in_grace(&self, grace: u32) -> bool {
        self.is_usable() && self.delivered_at.get().is_none_or(|at| now() < at + i64::from(grace))
    }

    fn login_with_cookie(&self) -> AuthdLogin {
        self.login(self.refreshed.set_cookie.clone())
    }

    fn login(&self, set_cookie: Option<HeaderValue>) -> AuthdLogin {
        AuthdLogin {
            token: self.refreshed.issued.token.clone(),
            set_cookie,
        }
    }
}
