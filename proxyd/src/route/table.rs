//! Indexes the routes in force by listener, then host, then path. A look-up costs the same however many there are.

use std::collections::HashMap;
use std::sync::Arc;

use super::entry::Entry;
use super::lookalikes::{GuardedKeys, Suspects};
use crate::config::route::Route;

/// No route's path is longer, so a huge path costs no more than this.
const MAX_KEY: usize = 1024;

type Paths = foldhash::HashMap<String, Arc<Entry>>;
/// The routes for any host are under the empty name.
type Hosts = foldhash::HashMap<String, Paths>;

/// Where a route was written.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    /// The configuration file, whose routes hide those of the store in the same place.
    Sites,
    Store,
}

#[derive(Default)]
pub(crate) struct Table {
    by_listener: foldhash::HashMap<String, Hosts>,
    /// What is in force, by place.
    entries: HashMap<String, Arc<Entry>>,
    /// What the configuration file has, by place.
    sites: HashMap<String, Route>,
    /// What the store has, by place.
    stored: HashMap<String, Route>,
    guarded: GuardedKeys,
}

pub(crate) struct Found {
    pub(crate) entry: Arc<Entry>,
    /// The request is for a prefix's path without its slash.
    pub(crate) lacks_slash: bool,
    /// Which paths need a second look, as the table was then.
    pub(crate) suspects: Suspects,
}

impl Table {
    /// A host's own routes come first, then its wildcard's, then those for any host.
    pub(crate) fn find(&self, listener: &str, host: &str, path: &str) -> Option<Found> {
        let hosts = self.by_listener.get(listener)?;
        let within = |host: &str| longest_match(hosts.get(host)?, path, self.guarded.suspects());
        if hosts.len() == 1 && hosts.contains_key("") {
            return within("");
        }
        within(host)
            .or_else(|| within(&wildcard_of(host)?))
            .or_else(|| within(""))
    }

    /// Whether `lookalike`, in any letter case, belongs to a route that guards a part of `entry`'s backend.
    pub(super) fn is_guarded_from(&self, entry: &Entry, listener: &str, host: &str, lookalike: &str) -> bool {
        let keys = self.guarded.matching(lookalike, MAX_KEY);
        let mut rivals = keys.iter().filter_map(|key| self.find(listener, host, key));
        rivals.any(|rival| rival.entry.guards_part_of(entry))
    }

    /// Whether any route of the listener names this host.
    pub(super) fn has_host(&self, listener: &str, host: &str) -> bool {
        let Some(hosts) = self.by_listener.get(listener) else {
            return false;
        };
        hosts.contains_key(host) || wildcard_of(host).is_some_and(|wildcard| hosts.contains_key(&wildcard))
    }

    /// Whether a visitor to this host may be asked to log in, on any listener.
    pub(crate) fn asks_for_login(&self, host: &str) -> bool {
        let wildcard = wildcard_of(host).unwrap_or_default();
        self.by_listener.values().any(|hosts| {
            for paths in [host, &wildcard, ""].iter().filter_map(|name| hosts.get(*name)) {
                if paths.values().any(|entry| entry.takes_logins()) {
                    return true;
                }
                // A route at the root leaves nothing to those for wider hosts.
                if paths.contains_key("/") {
                    break;
                }
            }
            false
        })
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.values()
    }

    /// Makes `routes`, which are by place, all that `source` has.
    pub(crate) fn replace_all(&mut self, source: Source, mut routes: HashMap<String, Route>) {
        let before: Vec<_> = self.routes_of(source).keys().cloned().collect();
        for place in before {
            let route = routes.remove(&place);
            self.set(source, place, route);
        }
        for (place, route) in routes {
            self.set(source, place, Some(route));
        }
    }

    /// Changes what `source` has in one place. The entry there is made anew only if its route differs.
    pub(crate) fn set(&mut self, source: Source, place: String, route: Option<Route>) {
        match route {
            Some(route) => self.routes_of(source).insert(place.clone(), route),
            None => self.routes_of(source).remove(&place),
        };
        let wanted = self.sites.get(&place).or_else(|| self.stored.get(&place));
        if wanted == self.entries.get(&place).map(|entry| &entry.route) {
            return;
        }
        let after = wanted.and_then(|route| Entry::new(route.clone()).ok());
        if let Some(before) = self.entries.get(&place) {
            self.guarded.remove(before);
        }
        match (self.entries.remove(&place), after) {
            (Some(before), Some(mut after)) => {
                after.take_over(&before);
                self.insert(place, after);
            }
            (None, Some(after)) => self.insert(place, after),
            (Some(before), None) => self.withdraw(&before),
            (None, None) => {}
        }
    }

    fn routes_of(&mut self, source: Source) -> &mut HashMap<String, Route> {
        match source {
            Source::Sites => &mut self.sites,
            Source::Store => &mut self.stored,
        }
    }

    fn insert(&mut self, place: String, entry: Entry) {
        self.guarded.insert(&entry);
        let entry = Arc::new(entry);
        let hosts = self.by_listener.entry(entry.route.listener.clone()).or_default();
        let paths = hosts.entry(entry.route.host.clone()).or_default();
        paths.insert(entry.handling.key.clone(), entry.clone());
        self.entries.insert(place, entry);
    }

    /// Ends an entry's streams, and takes it out of the index.
    fn withdraw(&mut self, entry: &Entry) {
        entry.cutter.cut();
        let Some(hosts) = self.by_listener.get_mut(&entry.route.listener) else {
            return;
        };
        let Some(paths) = hosts.get_mut(&entry.route.host) else {
            return;
        };
        paths.remove(&entry.handling.key);
        if paths.is_empty() {
            hosts.remove(&entry.route.host);
        }
    }
}

fn wildcard_of(host: &str) -> Option<String> {
    let (_, parent) = host.split_once('.')?;
    Some(format!("*.{parent}"))
}

/// Tries the path itself, then the path with a slash added, then each of its prefixes from the longest.
fn longest_match(paths: &Paths, path: &str, suspects: Suspects) -> Option<Found> {
    let found = |entry: &Arc<Entry>, lacks_slash| Found {
        entry: entry.clone(),
        lacks_slash,
        suspects,
    };
    if let Some(entry) = paths.get(path) {
        return Some(found(entry, false));
    }
    if path.len() <= MAX_KEY
        && let Some(entry) = paths.get(&[path, "/"].concat())
    {
        return Some(found(entry, true));
    }
    for (index, byte) in path.bytes().take(MAX_KEY).enumerate().rev() {
        if byte == b'/'
            && let Some(entry) = paths.get(&path[..=index])
        {
            return Some(found(entry, false));
        }
    }
    None
}
