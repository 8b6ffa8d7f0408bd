//! Decides when each domain's certificate is ordered or renewed, and by which replica.
//!
//! Certificates and retry times are stored, so a restart orders nothing and cannot run into a CA's limits. The admin
//! socket shares this thread, so the store is used only through `blocking`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crackbox_relay::Pool;
use crackbox_store::{Store, StoreError, now, timestamp};

use super::certificates::Certificates;
use super::client::Client;
use super::order::{Authority, ORDER_TIMEOUT};
use super::state::State;
use super::vault;
use crate::blocking;
use crate::config::CurrentSettings;
use crate::config::file::Acme;

const TICK: Duration = Duration::from_millis(500);
/// How often a replica looks whether the one that is ordering has finished.
const WATCH_SECONDS: i64 = 2;
/// How often a replica looks whether another has renewed early, on advice that it has not had itself.
const REREAD_SECONDS: i64 = 60;
/// Seconds after each failure in a row; at most five tries fall in any hour, which is Let's Encrypt's limit.
const BACKOFF: [i64; 6] = [10, 60, 600, 1800, 3600, 6 * 3600];
/// The most of a `Retry-After` that is obeyed. Let's Encrypt's longest limit counts over a week.
const LONGEST_PAUSE_SECONDS: i64 = 7 * 86_400;
/// How long other replicas leave an order to the one that has claimed it.
const LEASE_SECONDS: i64 = ORDER_TIMEOUT.as_secs() as i64 + 10;
const AFTER_STORE_ERROR_SECONDS: i64 = 60;
/// The pause between two questions for advice where the CA names none, and the bounds on one that it names.
const ASK_SECONDS: i64 = 6 * 3600;
const SHORTEST_ASK_SECONDS: i64 = 60;
const LONGEST_ASK_SECONDS: i64 = 12 * 3600;

pub(crate) struct Renewer {
    pub(crate) store: Arc<Store>,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) pool: Arc<Pool>,
}

/// When this replica next looks at a domain's stored state, and when it next asks the CA for advice.
#[derive(Default)]
struct Schedule {
    look_at: i64,
    ask_at: i64,
}

impl Renewer {
    /// Loads what is stored, so that listeners have it from their first connection. Fails if it cannot be opened.
    pub(crate) fn load(&self, acme: Option<&Acme>) -> Result<(), StoreError> {
        for (acme, domain) in wanted(acme) {
            self.store.read(|store| store.check_keys())?;
            let state = self.store.read(|store| vault::get(store, &vault_name(acme, domain)))?;
            self.install(domain, &state.unwrap_or_default());
        }
        Ok(())
    }

    pub(crate) async fn keep_fresh(self, settings: Arc<CurrentSettings>) {
        // By each certificate's name in the vault.
        let mut schedules: HashMap<String, Schedule> = HashMap::new();
        loop {
            let acme = settings.get().file.acme.clone();
            let wanted = wanted(acme.as_ref());
            // A reload may have taken domains away.
            let is_wanted = |issued: &String| wanted.iter().any(|(_, domain)| *domain == issued);
            self.certificates.issued.write().retain(|domain, _| is_wanted(domain));
            schedules.retain(|name, _| wanted.iter().any(|(acme, domain)| vault_name(acme, domain) == *name));
            for (acme, domain) in wanted {
                let schedule = schedules.entry(vault_name(acme, domain)).or_default();
                if schedule.look_at > now() {
                    continue;
                }
                schedule.look_at = match self.attend(acme, domain, &mut schedule.ask_at).await {
                    Ok(state) => self.next_look(&state).min(schedule.ask_at),
                    Err(error) => {
                        tracing::warn!("cannot keep a certificate for {domain}: {error}");
                        now() + AFTER_STORE_ERROR_SECONDS
                    }
                };
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// Asks for advice and orders, if it is time for either, and returns the state that this leaves.
    async fn attend(&self, acme: &Acme, domain: &str, ask_at: &mut i64) -> Result<State, StoreError> {
        if *ask_at <= now() {
            *ask_at = self.ask_for_advice(acme, domain, false).await?;
        }
        let name = vault_name(acme, domain);
        let (mut state, pause) = self.claim(name.clone()).await?;
        self.install(domain, &state);
        let Some(pause) = pause else {
            return Ok(state);
        };
        let client = Client::new(&self.pool);
        let authority = Authority {
            acme,
            store: &self.store,
            client: &client,
            challenges: &self.certificates.challenges,
        };
        let ordered = tokio::time::timeout(ORDER_TIMEOUT, authority.order(domain, state.identifier())).await;
        match ordered.unwrap_or_else(|_| Err("it timed out".into())) {
            Ok(issued) => {
                let fresh = State::fresh(issued);
                self.install(domain, &fresh);
                vault::save(&self.store, name.clone(), fresh).await?;
                tracing::info!("got a certificate for {domain}");
                *ask_at = self.ask_for_advice(acme, domain, true).await?;
                Ok(vault::load(&self.store, name).await?.unwrap_or_default())
            }
            Err(error) => {
                let pause = pause.max(client.pause().unwrap_or(0).min(LONGEST_PAUSE_SECONDS));
                state.not_before = now() + pause;
                vault::save(&self.store, name, state.clone()).await?;
                tracing::warn!("no new certificate for {domain}, next try in {pause} s: {error}");
                Ok(state)
            }
        }
    }

    /// Stores the CA's advice on when to renew, and returns when to ask again. `is_fresh` is for a certificate that
    /// was issued a moment ago.
    async fn ask_for_advice(&self, acme: &Acme, domain: &str, is_fresh: bool) -> Result<i64, StoreError> {
        let name = vault_name(acme, domain);
        let asked_about: State = vault::load(&self.store, name.clone()).await?.unwrap_or_default();
        let Some(identifier) = asked_about.identifier() else {
            return Ok(next_question(None));
        };
        let client = Client::new(&self.pool);
        let advice = match client.advice(&acme.directory, &identifier).await {
            Ok(Some(advice)) => advice,
            Ok(None) => return Ok(next_question(None)),
            Err(error) => {
                tracing::warn!("no advice on when to renew {domain}: {error}");
                return Ok(next_question(client.pause()));
            }
        };
        let ask_at = next_question(advice.ask_after);
        let storing = blocking::write(&self.store, move |store| {
            let mut state: State = vault::get(store, &name)?.unwrap_or_default();
            // Another replica may have renewed it meanwhile.
            if state.chain != asked_about.chain || !state.take_advice(&advice) {
                return Ok(None);
            }
            if is_fresh {
                state.pause_if_due();
            }
            vault::put(store, &name, &state)?;
            Ok(Some(state.next_order()))
        });
        if let Some(moment) = storing.await? {
            tracing::info!("on the CA's advice, {domain} is due at {}", timestamp(moment));
        }
        Ok(ask_at)
    }

    /// The stored state, and if it is for us to order now, the pause after a failure. The order is counted as failed
    /// beforehand, which keeps other replicas from it and proves that the result can be stored.
    async fn claim(&self, name: String) -> Result<(State, Option<i64>), StoreError> {
        let lease = if self.store.is_shared() { LEASE_SECONDS } else { 0 };
        let claiming = blocking::write(&self.store, move |store| {
            let mut state: State = vault::get(store, &name)?.unwrap_or_default();
            if now() < state.next_order() {
                return Ok((state, None));
            }
            let pause = BACKOFF[state.failures.min(BACKOFF.len() - 1)];
            state.failures += 1;
            state.not_before = now() + pause.max(lease);
            vault::put(store, &name, &state)?;
            Ok((state, Some(pause)))
        });
        claiming.await
    }

    fn next_look(&self, state: &State) -> i64 {
        if !self.store.is_shared() {
            return state.next_order();
        }
        let may_be_ordering_elsewhere = state.failures > 0;
        let pause = if may_be_ordering_elsewhere {
            WATCH_SECONDS
        } else {
            REREAD_SECONDS
        };
        state.next_order().min(now() + pause)
    }

    fn install(&self, domain: &str, state: &State) {
        if let Some(certificate) = state.certificate() {
            self.certificates.issued.write().insert(domain.into(), certificate);
        }
    }
}

/// When to ask for advice again, given the seconds of the CA's `Retry-After`.
fn next_question(retry_after: Option<i64>) -> i64 {
    now()
        + retry_after
            .unwrap_or(ASK_SECONDS)
            .clamp(SHORTEST_ASK_SECONDS, LONGEST_ASK_SECONDS)
}

fn wanted(acme: Option<&Acme>) -> Vec<(&Acme, &String)> {
    match acme {
        Some(acme) => acme.domains.iter().map(|domain| (acme, domain)).collect(),
        None => Vec::new(),
    }
}

fn vault_name(acme: &Acme, domain: &str) -> String {
    format!("acme-certificate {} {domain}", acme.directory)
}
