//! A sandbox as the proxy sees it: its present profile, its open connections, and its share of the daemon.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use crackbox_policy::{Host, Policy, Target};
use crackbox_relay::Quota;
use parking_lot::{Mutex, RwLock};

use super::line::Line;
use crate::audit::SandboxLabel;
use crate::profile::Profile;

const MAX_LOOKUPS: usize = 256;
/// A sandbox may have one forwarded DNS query in flight for this many connections.
const CONNECTIONS_PER_QUERY: usize = 16;
/// However small its share, a sandbox may have this many forwarded DNS queries in flight.
const MIN_QUERIES: usize = 16;
/// How many of the oldest connections are looked at for an idle one.
const EVICTION_SEARCH: usize = 64;

pub(crate) struct Sandbox {
    pub(crate) label: SandboxLabel,
    /// Bounds its HTTP requests in flight.
    pub(crate) requests: Quota,
    /// Bounds its forwarded DNS queries in flight.
    pub(crate) queries: Quota,
    profile: RwLock<Arc<Profile>>,
    connections: Mutex<Connections>,
    /// The names last answered with the one fixed address, the newest first.
    lookups: Mutex<VecDeque<Host>>,
}

/// What a sandbox needs of an open connection, to cut it when the profile changes or room runs out.
pub(super) trait Connection: Send + Sync + 'static {
    /// The id that [`Sandbox::join`] gave it.
    fn id(&self) -> u64;

    fn line(&self) -> &Line;

    /// Whether it carries no tunnel and no request.
    fn is_idle(&self) -> bool;

    /// Cuts the line if it is being used for something that `profile` does not allow.
    fn recheck(&self, profile: &Arc<Profile>);
}

struct Connections {
    open: BTreeMap<u64, Weak<dyn Connection>>,
    last_id: u64,
    limit: usize,
}

impl Sandbox {
    /// `share` bounds its connections, and its requests in flight, where it has the daemon in common with others.
    pub(crate) fn new(label: SandboxLabel, profile: Profile, share: Option<usize>) -> Arc<Self> {
        let limit = share.unwrap_or(usize::MAX);
        Arc::new(Self {
            label,
            requests: Quota::new(limit),
            queries: Quota::new((limit / CONNECTIONS_PER_QUERY).max(MIN_QUERIES)),
            profile: RwLock::new(Arc::new(profile)),
            connections: Mutex::new(Connections {
                open: BTreeMap::new(),
                last_id: 0,
                limit,
            }),
            lookups: Mutex::default(),
        })
    }

    pub(crate) fn profile(&self) -> Arc<Profile> {
        self.profile.read().clone()
    }

    /// Cuts the connections that use something which `profile` does not allow.
    pub(crate) fn set_profile(&self, profile: Profile) {
        let profile = Arc::new(profile);
        // The old one is kept to the end, so that it is not freed while the lock is held.
        let _old = std::mem::replace(&mut *self.profile.write(), profile.clone());
        for connection in self.oldest_connections(usize::MAX) {
            connection.recheck(&profile);
        }
    }

    /// Ends the sandbox: nothing is allowed any more, and every connection is cut.
    pub(crate) fn retire(&self) {
        self.set_profile(Profile::unchecked(Policy::default(), Vec::new()));
        for connection in self.oldest_connections(usize::MAX) {
            connection.line().cut();
        }
    }

    pub(super) fn cut_connections_from(&self, peer: IpAddr) {
        for connection in self.oldest_connections(usize::MAX) {
            if connection.line().peer == peer {
                connection.line().cut();
            }
        }
    }

    /// Counts a new connection, unless the sandbox has its share. `make` is given the id to [`leave`](Self::leave) by.
    pub(super) fn join<C: Connection>(&self, make: impl FnOnce(u64) -> C) -> Option<Arc<C>> {
        let mut connections = self.connections.lock();
        if connections.open.len() >= connections.limit {
            return None;
        }
        connections.last_id += 1;
        let id = connections.last_id;
        let connection = Arc::new(make(id));
        connections.open.insert(id, Arc::<C>::downgrade(&connection));
        Some(connection)
    }

    pub(super) fn leave(&self, id: u64) {
        self.connections.lock().open.remove(&id);
    }

    /// Makes room by cutting an old connection that is carrying nothing.
    pub(super) fn evict_idle(&self) {
        let oldest = self.oldest_connections(EVICTION_SEARCH);
        if let Some(idle) = oldest.into_iter().find(|connection| connection.is_idle()) {
            idle.line().cut();
            self.leave(idle.id());
        }
    }

    pub(crate) fn connection_count(&self) -> usize {
        self.connections.lock().open.len()
    }

    pub(crate) fn note_lookup(&self, host: &Host) {
        let mut lookups = self.lookups.lock();
        lookups.retain(|known| known != host);
        lookups.truncate(MAX_LOOKUPS - 1);
        lookups.push_front(host.clone());
    }

    /// Of the names looked up, the only one that may speak any protocol on `port`.
    pub(crate) fn sole_target_on(&self, port: u16) -> Option<Target> {
        let profile = self.profile();
        let lookups = self.lookups.lock();
        let targets = lookups.iter().map(|host| Target {
            host: host.clone(),
            port,
        });
        let mut fitting = targets.filter(|target| profile.allows_any_protocol_to(target));
        let first = fitting.next()?;
        if fitting.next().is_some() {
            return None;
        }
        Some(first)
    }

    /// They are handed out of the lock, since dropping one takes it.
    fn oldest_connections(&self, most: usize) -> Vec<Arc<dyn Connection>> {
        let connections = self.connections.lock();
        connections.open.values().filter_map(Weak::upgrade).take(most).collect()
    }
}
