//! Keeps in memory who each person that an issuer vouches for is here, and follows changes to their grants.
//!
//! `sessions` owns this, and calls all but `get` only while it has the turn to read people from the store.

use std::collections::HashMap;
use std::sync::Arc;

use crackbox_relay::Cutter;
use crackbox_store::{StoreError, Transaction};
use parking_lot::RwLock;

use crate::identity::{Identity, OPERATOR, OPERATOR_ROLE, Signer};
use crate::issuer::terms::{Subject, Vouched};

/// Beyond this many, those with no open stream are forgotten.
const MAX_CACHED: usize = 16_384;

#[derive(Clone)]
pub(super) struct Member {
    pub(super) identity: Arc<Identity>,
    /// Cutting this ends their open streams.
    pub(super) cutter: Arc<Cutter>,
}

#[derive(Default)]
pub(super) struct Members(RwLock<HashMap<Arc<Vouched>, Member>>);

impl Members {
    pub(super) fn get(&self, vouched: &Vouched) -> Option<Member> {
        self.0.read().get(vouched).cloned()
    }

    pub(super) fn load(
        &self,
        store: &Transaction<'_>,
        vouched: Arc<Vouched>,
        signer: &Signer,
    ) -> Result<Option<Member>, StoreError> {
        let Some(identity) = identity_of(store, &vouched, signer)? else {
            return Ok(None);
        };
        let mut members = self.0.write();
        if members.len() >= MAX_CACHED {
            members.retain(|_, kept| Arc::strong_count(&kept.cutter) > 1);
        }
        let cutter = Arc::default();
        Ok(Some(
            members.entry(vouched).or_insert(Member { identity, cutter }).clone(),
        ))
    }

    /// Reads again those whose subject or account `is_stale`, and cuts the streams of those who lost anything.
    pub(super) fn refresh(
        &self,
        store: &Transaction<'_>,
        signer: &Signer,
        is_stale: impl Fn(&str) -> bool,
    ) -> Result<(), StoreError> {
        let mut stale = Vec::new();
        for (vouched, member) in self.0.read().iter() {
            let is_relinked = matches!(&vouched.subject, Subject::Account { account, .. } if is_stale(account));
            if is_relinked || is_stale(&member.identity.sub) {
                stale.push((vouched.clone(), member.clone()));
            }
        }
        for (vouched, before) in stale {
            match identity_of(store, &vouched, signer)? {
                Some(identity) if identity.has_all_of(&before.identity) => {
                    self.0.write().insert(vouched, Member { identity, ..before });
                }
                _ => {
                    self.0.write().remove(&vouched);
                    before.cutter.cut();
                }
            }
        }
        Ok(())
    }

    pub(super) fn sign_again(&self, signer: &Signer) {
        for member in self.0.write().values_mut() {
            if let Some(identity) = member.identity.signed_by(signer) {
                member.identity = identity;
            }
        }
    }
}

/// A subject's grants become their groups.
pub(super) fn groups_of(store: &Transaction<'_>, sub: &str) -> Result<Vec<String>, StoreError> {
    let scopes = store.grants_of(sub)?.into_iter().map(|grant| grant.scope);
    let mut groups: Vec<_> = scopes
        .map(|scope| if scope == OPERATOR_ROLE { OPERATOR.into() } else { scope })
        .collect();
    groups.sort();
    Ok(groups)
}

/// No claim gives a group: only what an operator granted here does.
fn identity_of(
    store: &Transaction<'_>,
    vouched: &Vouched,
    signer: &Signer,
) -> Result<Option<Arc<Identity>>, StoreError> {
    let (sub, alias) = match &vouched.subject {
        Subject::Own { sub, alias } => (sub.clone(), Some(alias.as_str())),
        Subject::Account {
            account,
            must_be_linked,
        } => match store.owner_of_account(account)? {
            Some(owner) => (owner, None),
            // A user who has the account's name, but not the account, was unlinked from it.
            None if *must_be_linked || store.user(account)?.is_some() => return Ok(None),
            None => (account.clone(), None),
        },
    };
    let name = store.user(&sub)?.map_or_else(|| vouched.name.clone(), |user| user.name);
    let groups = groups_of(store, &sub)?;
    Ok(Identity::with_alias(&sub, alias.unwrap_or(&sub), &name, groups, signer))
}
