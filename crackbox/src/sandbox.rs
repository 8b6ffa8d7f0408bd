//! A client of the proxy, and what it may do.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crackbox_policy::{Admission, Host, Policy, Target};
use parking_lot::Mutex;

use crate::secret::{Secret, SecretError};

const MAX_LOOKUPS: usize = 256;

/// A policy and the secrets that go with it. It never changes, so a request reads it without a lock.
#[derive(Debug)]
pub struct Profile {
    pub(crate) policy: Policy,
    pub(crate) secrets: Vec<Arc<Secret>>,
    /// Tells this profile's pooled connections from any other's.
    pub(crate) scope: u64,
}

pub(crate) struct Sandbox {
    pub(crate) name: Arc<str>,
    profile: Arc<Profile>,
    /// The names last answered with the one fixed address.
    lookups: Mutex<VecDeque<Host>>,
}

impl Profile {
    pub fn new(policy: Policy, secrets: Vec<Secret>) -> Result<Self, SecretError> {
        static NEXT_SCOPE: AtomicU64 = AtomicU64::new(0);
        Secret::check_distinct(&secrets)?;
        let secrets = secrets.into_iter().map(Arc::new).collect();
        Ok(Self { policy, secrets, scope: NEXT_SCOPE.fetch_add(1, Ordering::Relaxed) })
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.secrets.iter().map(|secret| &**secret)
    }

    /// Whether requests to an admitted target must be read. Everything else stays end-to-end.
    pub fn intercepts(&self, admission: &Admission) -> bool {
        admission.is_per_request() || self.secrets().any(|secret| secret.is_for(admission.target()))
    }

    /// Whether a connection to `address` may also ask for `host`: only if `host` could be tunnelled to as well.
    pub(crate) fn lets_address_ask_for(&self, address: &Target, host: &Host) -> bool {
        let named = Target { host: host.clone(), port: address.port };
        matches!(address.host, Host::Ip(_))
            && self.policy.admit(&named).is_ok_and(|admission| !admission.is_per_request())
    }
}

impl Sandbox {
    pub(crate) fn new(name: &str, profile: Profile) -> Self {
        Self { name: name.into(), profile: Arc::new(profile), lookups: Mutex::default() }
    }

    pub(crate) fn note_lookup(&self, host: &Host) {
        let mut lookups = self.lookups.lock();
        lookups.retain(|known| known != host);
        lookups.truncate(MAX_LOOKUPS - 1);
        lookups.push_front(host.clone());
    }

    /// Of the names looked up, the only one that may speak any protocol on `port`.
    pub(crate) fn sole_target_on(&self, port: u16) -> Option<Target> {
        let (profile, lookups) = (self.profile(), self.lookups.lock());
        let targets = lookups.iter().map(|host| Target { host: host.clone(), port });
        let mut fitting = targets
            .filter(|target| profile.policy.admit(target).is_ok_and(|admission| admission.allows_any_protocol()));
        fitting.next().filter(|_| fitting.next().is_none())
    }

    pub(crate) fn profile(&self) -> Arc<Profile> {
        self.profile.clone()
    }
}
