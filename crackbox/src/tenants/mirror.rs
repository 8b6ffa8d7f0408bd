//! The store's rules, secrets and sandboxes in memory. A change rebuilds only the profiles that it touches.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use crackbox_policy::Policy;
use crackbox_store::{Changes, Cursor, Result, StoredRule, StoredSecret, Topic, Transaction};

use super::overlay::{Holders, add_stored, usable_secrets};
use super::registration::{Parsed, Registration};
use super::tenancy::Tenancy;
use crate::audit::SandboxLabel;
use crate::gate::directory::Directory;
use crate::gate::sandbox::Sandbox;
use crate::profile::Profile;
use crate::secret::Secret;
use crate::secret::kept_in::KeptIn;

pub(super) struct Mirror {
    tenancy: Arc<Tenancy>,
    /// Where sandboxes are entered, so that their connections find them.
    directory: Arc<Directory>,
    pub(super) tenants: BTreeMap<String, Tenant>,
    /// No tenant expires before this time.
    next_expiry: Option<i64>,
    /// How far the store's changes have been read.
    cursor: Cursor,
    /// The rules of each folder, without those that it inherits.
    rules: HashMap<String, Policy>,
    /// The secrets of each scope, without those that it inherits.
    secrets: HashMap<String, Vec<StoredSecret>>,
}

pub(super) struct Tenant {
    pub(super) registration: Arc<Registration>,
    pub(super) sandbox: Arc<Sandbox>,
    parsed: Parsed,
}

/// The rows under the subjects that changed, read in one transaction.
struct Update {
    changes: Changes,
    rules: Vec<StoredRule>,
    secrets: Vec<StoredSecret>,
    sandboxes: HashMap<String, (Registration, Parsed)>,
}

impl Mirror {
    pub(super) fn new(tenancy: Arc<Tenancy>, directory: Arc<Directory>) -> Self {
        Self {
            tenancy,
            directory,
            tenants: BTreeMap::new(),
            next_expiry: None,
            cursor: Cursor::default(),
            rules: HashMap::new(),
            secrets: HashMap::new(),
        }
    }

    /// Reads what has changed in the store since the last call, and puts it in force.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        if let Some(update) = self.tenancy.store.read(|store| self.fetch(store))? {
            self.apply(update);
        }
        Ok(())
    }

    /// Removes the tenants whose time is up, and returns their ids.
    pub(super) fn expire(&mut self, now: i64) -> Vec<String> {
        if self.next_expiry.is_none_or(|first| now <= first) {
            return Vec::new();
        }
        let expired = self
            .tenants
            .iter()
            .filter(|(_, tenant)| tenant.registration.has_expired(now));
        let ids: Vec<String> = expired.map(|(id, _)| id.clone()).collect();
        for id in &ids {
            self.remove(id);
        }
        let expiries = self
            .tenants
            .values()
            .filter_map(|tenant| tenant.registration.expires_at);
        self.next_expiry = expiries.min();
        ids
    }

    fn fetch(&self, store: &Transaction<'_>) -> Result<Option<Update>> {
        let changes = store.changes_since(self.cursor)?;
        if changes.cursor == self.cursor {
            return Ok(None);
        }
        let mut sandboxes = HashMap::new();
        for (id, document) in read_changed(&changes, Topic::Sandboxes, |id| store.sandboxes(id))? {
            let understood = match document {
                Ok(document) => Registration::from_stored(&document, self.tenancy.any_port),
                Err(error) => Err(error.to_string()),
            };
            match understood {
                Ok(sandbox) => {
                    sandboxes.insert(id, sandbox);
                }
                Err(why) => tracing::warn!("the sandbox {id} is not served: {why}"),
            }
        }
        let rules = read_changed(&changes, Topic::Rules, |folder| store.rules(folder))?;
        let secrets = read_changed(&changes, Topic::Secrets, |scope| store.secrets(scope))?;
        Ok(Some(Update {
            changes,
            rules,
            secrets,
            sandboxes,
        }))
    }

    fn apply(&mut self, update: Update) {
        let changes = &update.changes;
        let folders = forget_changed(&mut self.rules, changes, Topic::Rules);
        for rule in update.rules {
            add_stored(self.rules.entry(rule.folder).or_default(), rule.effect, &rule.target);
        }
        let scopes = forget_changed(&mut self.secrets, changes, Topic::Secrets);
        for secret in update.secrets {
            self.secrets.entry(secret.scope.to_string()).or_default().push(secret);
        }
        let touched: Vec<String> = match changes.subjects(Topic::Sandboxes) {
            Some(ids) => ids.into_iter().map(String::from).collect(),
            None => self.tenants.keys().cloned().collect(),
        };
        for id in touched {
            if !update.sandboxes.contains_key(&id) {
                self.remove(&id);
            }
        }
        if changes.touches_any(Topic::Rules) || changes.touches_any(Topic::Secrets) {
            self.rebuild_profiles(&folders, &scopes);
        }
        for (id, (registration, parsed)) in update.sandboxes {
            self.insert(id, registration, parsed);
        }
        self.cursor = changes.cursor;
    }

    fn remove(&mut self, id: &str) {
        if let Some(tenant) = self.tenants.remove(id) {
            self.directory.remove(id, &tenant.registration.identity);
            tenant.sandbox.retire();
        }
    }

    /// Gives a new profile to each tenant that has the rules of one of `folders`, or the secrets of one of `scopes`.
    /// After a full read both are empty, and every tenant is inserted again instead.
    fn rebuild_profiles(&self, folders: &HashSet<&str>, scopes: &HashSet<&str>) {
        for tenant in self.tenants.values() {
            let parsed = &tenant.parsed;
            let secrets = if parsed.scopes.iter().any(|scope| scopes.contains(scope.as_str())) {
                self.secrets_of(&tenant.registration, parsed)
            } else if parsed.lineage().any(|folder| folders.contains(folder)) {
                tenant.sandbox.profile().secrets.clone()
            } else {
                continue;
            };
            tenant
                .sandbox
                .set_profile(Profile::unchecked(self.policy_of(parsed), secrets));
        }
    }

    fn insert(&mut self, id: String, registration: Registration, parsed: Parsed) {
        if let Some(end) = registration.expires_at
            && self.next_expiry.is_none_or(|first| end < first)
        {
            self.next_expiry = Some(end);
        }
        let profile = Profile::unchecked(self.policy_of(&parsed), self.secrets_of(&registration, &parsed));
        let sandbox = match self.tenants.remove(&id) {
            Some(before) if before.registration.is_continued_by(&registration) => {
                before.sandbox.set_profile(profile);
                before.sandbox
            }
            replaced => {
                let share = Some(self.tenancy.max_connections);
                let label = SandboxLabel {
                    name: registration.name.clone(),
                    folder: registration.folder.clone(),
                    user: registration.user.clone(),
                };
                let sandbox = Sandbox::new(label, profile, share);
                self.directory.insert(&id, &registration.identity, &sandbox);
                if let Some(replaced) = replaced {
                    replaced.sandbox.retire();
                }
                sandbox
            }
        };
        let tenant = Tenant {
            registration: Arc::new(registration),
            sandbox,
            parsed,
        };
        self.tenants.insert(id, tenant);
    }

    fn policy_of(&self, parsed: &Parsed) -> Policy {
        let mut policy = self.tenancy.guards.clone();
        for folder in parsed.lineage() {
            if let Some(rules) = self.rules.get(folder) {
                policy.include(rules);
            }
        }
        policy.include(&parsed.own_rules);
        policy
    }

    fn secrets_of(&self, registration: &Registration, parsed: &Parsed) -> Vec<Arc<Secret>> {
        let by_scope = parsed
            .scopes
            .iter()
            .filter_map(|scope| self.secrets.get(scope.as_str()));
        let holders = Holders::of(by_scope.clone().flatten());
        let stored = usable_secrets(StoredSecret::overlay(by_scope.flatten()), &registration.placeholders);
        let mut secrets = Vec::new();
        let own = registration.secrets.iter().map(|spec| (spec, KeptIn::Registration));
        let stored = stored.iter().map(|spec| (spec, holders.of_name(&spec.name)));
        for (spec, kept_in) in own.chain(stored) {
            match spec.build_kept_in(kept_in) {
                Ok(secret) => secrets.push(Arc::new(secret)),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        secrets
    }
}

/// Reads the rows of each subject of `topic` that changed, or all rows if it is not known which did.
fn read_changed<T>(changes: &Changes, topic: Topic, read: impl Fn(Option<&str>) -> Result<Vec<T>>) -> Result<Vec<T>> {
    let Some(subjects) = changes.subjects(topic) else {
        return read(None);
    };
    let mut rows = Vec::new();
    for subject in subjects {
        rows.extend(read(Some(subject))?);
    }
    Ok(rows)
}

/// Drops what is known of the subjects that changed, and returns them. If it is not known which did, drops all.
fn forget_changed<'a, T>(known: &mut HashMap<String, T>, changes: &'a Changes, topic: Topic) -> HashSet<&'a str> {
    let Some(subjects) = changes.subjects(topic) else {
        known.clear();
        return HashSet::new();
    };
    for subject in &subjects {
        known.remove(*subject);
    }
    subjects.into_iter().collect()
}
