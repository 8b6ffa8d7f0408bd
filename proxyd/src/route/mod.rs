//! Finds the route of a request among those in force.

pub(crate) mod counts;
pub(crate) mod entry;
pub(crate) mod health;
mod lookalikes;
pub(crate) mod table;

use std::sync::Arc;

use crackbox_policy::readings::has_no_lookalike;
use parking_lot::RwLock;

use self::entry::Entry;
use self::lookalikes::Suspects;
use self::table::{Found, Table};
use crate::path::Path;
use crate::reply::Refusal;
use crate::visit::{Role, Visit};

pub(crate) struct Routes {
    pub(crate) table: RwLock<Table>,
    /// The listeners that serve routes. The main one is last.
    pub(crate) listeners: Vec<BoundListener>,
}

pub(crate) struct BoundListener {
    /// Empty for the main one.
    pub(crate) name: String,
    pub(crate) is_tls: bool,
    pub(crate) port: u16,
}

impl Routes {
    pub(crate) fn new(listeners: Vec<BoundListener>) -> Self {
        Self {
            table: RwLock::default(),
            listeners,
        }
    }

    pub(crate) fn find(&self, visit: &Visit<'_>, key: &str) -> Option<Found> {
        let Role::Routes(listener) = &visit.connection.role else {
            return None;
        };
        self.table.read().find(listener, &visit.visitor.host, key)
    }

    /// Whether this visitor would reach `entry` by asking for `key`.
    pub(crate) fn leads_to(&self, visit: &Visit<'_>, key: &str, entry: &Entry) -> bool {
        self.find(visit, key)
            .is_some_and(|found| found.entry.place == entry.place)
    }

    /// Refuses a path that the backend might read as another route's.
    pub(crate) fn check_spelling(&self, visit: &Visit<'_>, path: &Path<'_>, found: &Found) -> Result<(), Refusal> {
        let entry = &*found.entry;
        if !path.careless.iter().all(|key| self.leads_to(visit, key, entry)) {
            return Err(Refusal::bad_request("decoding the path would change its route"));
        }
        let is_suspect = match found.suspects {
            Suspects::None => false,
            Suspects::OddlySpelled => !has_no_lookalike(&path.forwarded),
            Suspects::All => true,
        };
        if is_suspect {
            self.check_lookalikes(visit, path, entry)?;
        }
        if entry.route.reject_encoded_slashes && path.has_encoded_slash() {
            return Err(Refusal::bad_request("the route rejects encoded slashes"));
        }
        Ok(())
    }

    /// Such paths are ordinary, so one is refused only where the backend could serve a guarded page for it.
    fn check_lookalikes(&self, visit: &Visit<'_>, path: &Path<'_>, entry: &Entry) -> Result<(), Refusal> {
        let Role::Routes(listener) = &visit.connection.role else {
            return Ok(());
        };
        let lookalikes = path.lookalikes().map_err(Refusal::bad_request)?;
        let table = self.table.read();
        let is_guarded = |lookalike: &String| table.is_guarded_from(entry, listener, &visit.visitor.host, lookalike);
        if lookalikes.iter().any(is_guarded) {
            return Err(Refusal::bad_request(
                "the backend might take the path for a guarded route's",
            ));
        }
        Ok(())
    }

    /// The routes in force whose places sort after `place`, in that order.
    pub(crate) fn after(&self, place: &str) -> Vec<Arc<Entry>> {
        let mut later: Vec<_> = self
            .table
            .read()
            .entries()
            .filter(|entry| *entry.place > *place)
            .cloned()
            .collect();
        later.sort_by(|one, other| one.place.cmp(&other.place));
        later
    }

    /// Whether any route of the listener names this host.
    pub(crate) fn has_host(&self, listener: &str, host: &str) -> bool {
        self.table.read().has_host(listener, host)
    }

    /// Whether this origin has the login and the control plane. A host with routes of its own serves someone else's
    /// scripts, which must not be able to call them as its visitors.
    pub(crate) fn is_central(&self, visit: &Visit<'_>) -> bool {
        let host = &*visit.visitor.host;
        let is_main_listener = matches!(&visit.connection.role, Role::Routes(listener) if listener.is_empty());
        is_main_listener && (visit.settings.login.public_host() == Some(host) || !self.has_host("", host))
    }
}
