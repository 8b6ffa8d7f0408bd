//! Checks every password that is entered: throttled, hashed a few at a time, and remembered if it was right.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use crackbox_store::Store;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use zeroize::Zeroizing;

use crate::identity::password::fits;
use crate::limit::buckets::{Buckets, Rate, network_of};
use crate::limit::replicas;
use crate::reply::Refusal;
use crate::users::hash_new_password;

const WINDOW: Duration = Duration::from_secs(15 * 60);
/// The failures that one address is allowed for one name, and for all names together.
const FOR_A_NAME: Rate = Rate { count: 5, per: WINDOW };
const FOR_AN_ADDRESS: Rate = Rate { count: 50, per: WINDOW };
const HASHERS: usize = 2;
const HASHER_WAIT: Duration = Duration::from_secs(30);
const REMEMBERED_FOR: Duration = Duration::from_secs(300);
const MAX_REMEMBERED: usize = 4096;

/// The two buckets that a try counts against. Each is known by a network, and one of them by a name too.
type Throttles<'a> = [((IpAddr, Option<&'a str>), Rate); 2];

pub(crate) struct Passwords {
    store: Arc<Store>,
    failures: Buckets,
    hashers: Arc<Semaphore>,
    key: hmac::Key,
    /// Keyed digests of a hash and the password that fitted it.
    remembered: Mutex<HashMap<Vec<u8>, Instant>>,
}

impl Passwords {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            failures: Buckets::default(),
            hashers: Arc::new(Semaphore::new(HASHERS)),
            key: hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
            remembered: Mutex::default(),
        }
    }

    /// With no `hash` the name is unknown, and the work is done all the same, so that time does not tell.
    pub(crate) async fn check(
        &self,
        ip: IpAddr,
        name: &str,
        password: &[u8],
        hash: Option<&str>,
    ) -> Result<bool, Refusal> {
        let network = network_of(ip);
        let throttles = [((network, Some(name)), FOR_A_NAME), ((network, None), FOR_AN_ADDRESS)];
        let digest = hmac::sign(
            &self.key,
            &[hash.unwrap_or_default().as_bytes(), b"\0", password].concat(),
        );
        if self.is_remembered(&throttles, digest.as_ref())? {
            return Ok(true);
        }
        let _turn = self.turn_to_hash().await?;
        // A request that was ahead in the queue may have brought the same password.
        if self.is_remembered(&throttles, digest.as_ref())? {
            return Ok(true);
        }
        // The failure is counted ahead, so that neither parallel tries nor leaving early gains any.
        self.count_failure(throttles).await.map_err(Refusal::too_many)?;
        let password = Zeroizing::new(password.to_vec());
        let hash = hash.map(String::from);
        let hashing = tokio::task::spawn_blocking(move || fits(&password, hash.as_deref()));
        let is_right = hashing.await.unwrap_or(false);
        if is_right {
            self.take_back_failure(throttles).await;
            self.remember(digest.as_ref());
        }
        Ok(is_right)
    }

    /// Hashes a password that someone has chosen. Call it before a transaction, which would hold up every other writer.
    pub(crate) async fn hash_new(&self, password: &str) -> Result<String, Refusal> {
        let turn = self.turn_to_hash().await?;
        let password = Zeroizing::new(password.to_owned());
        let hashing = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            hash_new_password(&password)
        });
        let outcome = hashing
            .await
            .map_err(|_| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "hashing failed"))?;
        Ok(outcome?)
    }

    async fn turn_to_hash(&self) -> Result<OwnedSemaphorePermit, Refusal> {
        match tokio::time::timeout(HASHER_WAIT, self.hashers.clone().acquire_owned()).await {
            Ok(Ok(turn)) => Ok(turn),
            _ => Err(Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "too many passwords are waiting to be checked",
            )),
        }
    }

    fn is_remembered(&self, throttles: &Throttles<'_>, digest: &[u8]) -> Result<bool, Refusal> {
        // The throttle comes first, or the memory would answer guesses without limit.
        for (key, rate) in throttles {
            self.failures.peek(key, *rate).map_err(Refusal::too_many)?;
        }
        let remembered = self.remembered.lock();
        Ok(remembered
            .get(digest)
            .is_some_and(|when| when.elapsed() < REMEMBERED_FOR))
    }

    fn remember(&self, digest: &[u8]) {
        let mut remembered = self.remembered.lock();
        if remembered.len() >= MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(digest.into(), Instant::now());
    }

    /// Fails with the time until another try is allowed.
    async fn count_failure(&self, throttles: Throttles<'_>) -> Result<(), Duration> {
        for (key, rate) in throttles {
            self.failures.take(key, rate)?;
        }
        for (key, rate) in throttles {
            replicas::spend(&self.store, || format!("login {key:?}"), rate, 1).await?;
        }
        Ok(())
    }

    async fn take_back_failure(&self, throttles: Throttles<'_>) {
        for (key, rate) in throttles {
            self.failures.give_back(key, rate);
            let _ = replicas::spend(&self.store, || format!("login {key:?}"), rate, -1).await;
        }
    }
}
