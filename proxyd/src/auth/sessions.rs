//! Keeps sessions in memory. One is read from the store when it is first seen, and again whenever its user changes.

use std::collections::HashMap;
use std::sync::Arc;

use crackbox_relay::Cutter;
use crackbox_store::{Session, Store, StoreError, Transaction, User, now};
use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::sync::Semaphore;

use super::members::{Member, Members, groups_of};
use crate::config::CurrentSettings;
use crate::identity::{Identity, Signer};
use crate::issuer::terms::Vouched;

/// Beyond this many, the sessions with no open stream are forgotten.
const MAX_CACHED: usize = 16_384;
/// How many unknown sessions may be looked for in the store at once.
const READERS: usize = 2;

pub(crate) struct LiveSession {
    pub(crate) stored: Session,
    pub(crate) identity: Arc<Identity>,
    /// Cutting this ends the session's open streams.
    pub(crate) cutter: Arc<Cutter>,
}

pub(crate) struct Sessions {
    store: Arc<Store>,
    settings: Arc<CurrentSettings>,
    by_id: RwLock<HashMap<String, Arc<LiveSession>>>,
    /// Those who come with an issuer's token have no session, but follow the same changes.
    members: Members,
    readers: Semaphore,
    /// Loading and refreshing take turns, or a change could pass between reading a session and keeping it.
    turn: Mutex<()>,
}

/// The turn to refresh sessions. None is loaded while this lives, so take it before the store's transaction begins.
pub(crate) struct Refresher<'a> {
    sessions: &'a Sessions,
    _turn: MutexGuard<'a, ()>,
}

impl Sessions {
    pub(crate) fn new(store: Arc<Store>, settings: Arc<CurrentSettings>) -> Self {
        Self {
            store,
            settings,
            by_id: RwLock::default(),
            members: Members::default(),
            readers: Semaphore::new(READERS),
            turn: Mutex::default(),
        }
    }

    pub(super) async fn find(self: &Arc<Self>, id: &str) -> Result<Option<Arc<LiveSession>>, StoreError> {
        let known = self.by_id.read().get(id).cloned();
        if let Some(session) = known {
            return Ok((now() < session.stored.expires_at).then_some(session));
        }
        let id = id.to_owned();
        self.off_the_worker(move |sessions| sessions.load(&id)).await
    }

    pub(super) async fn find_member(self: &Arc<Self>, vouched: Arc<Vouched>) -> Result<Option<Member>, StoreError> {
        if let Some(member) = self.members.get(&vouched) {
            return Ok(Some(member));
        }
        self.off_the_worker(move |sessions| {
            let _turn = sessions.turn.lock();
            let signer = &sessions.settings.get().signer;
            sessions
                .store
                .read(|store| sessions.members.load(store, vouched, signer))
        })
        .await
    }

    /// The session as the store has it now.
    pub(super) async fn read_again(
        self: &Arc<Self>,
        session: Arc<LiveSession>,
    ) -> Result<Option<Arc<LiveSession>>, StoreError> {
        self.off_the_worker(move |sessions| {
            sessions.refresh_user(&session.stored.sub)?;
            sessions.load(&session.stored.id)
        })
        .await
    }

    /// Ends a session whose old cookie has come back, with all that was handed on from it.
    pub(super) async fn revoke(self: &Arc<Self>, session: Arc<LiveSession>) -> Result<(), StoreError> {
        self.off_the_worker(move |sessions| {
            let Session { id, sub, .. } = &session.stored;
            sessions.store.write(|store| {
                if store.session(id)?.is_some() {
                    store.record(
                        sub,
                        "login",
                        "sessions.delete",
                        r#"{"why":"an old cookie was used again"}"#,
                    )?;
                }
                store.end_sessions(sub, Some(id))
            })?;
            sessions.refresh_user(sub)
        })
        .await
    }

    pub(crate) fn refresher(&self) -> Refresher<'_> {
        Refresher {
            sessions: self,
            _turn: self.turn.lock(),
        }
    }

    /// Signs every identity again, since a reload may have brought a new key. It needs no store, which may be down.
    pub(crate) fn sign_again(&self) {
        let _turn = self.turn.lock();
        let signer = &self.settings.get().signer;
        self.members.sign_again(signer);
        self.by_id.write().retain(|_, session| {
            let Some(identity) = session.identity.signed_by(signer) else {
                return false;
            };
            *session = Arc::new(LiveSession {
                stored: session.stored.clone(),
                identity,
                cutter: session.cutter.clone(),
            });
            true
        });
    }

    async fn off_the_worker<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let _reader = self.readers.acquire().await;
        let sessions = self.clone();
        let working = tokio::task::spawn_blocking(move || work(&sessions));
        working.await.unwrap_or(Err(StoreError::Shape))
    }

    fn refresh_user(&self, sub: &str) -> Result<(), StoreError> {
        let refresher = self.refresher();
        self.store.read(|store| refresher.refresh(store, |other| other == sub))
    }

    fn load(&self, id: &str) -> Result<Option<Arc<LiveSession>>, StoreError> {
        let _turn = self.turn.lock();
        let Some(session) = self.store.read(|store| read(store, id, &self.settings.get().signer))? else {
            return Ok(None);
        };
        let mut by_id = self.by_id.write();
        if by_id.len() >= MAX_CACHED {
            by_id.retain(|_, kept| is_in_use(kept));
        }
        let kept = by_id.entry(id.into()).or_insert_with(|| Arc::new(session));
        Ok(Some(kept.clone()))
    }
}

impl Refresher<'_> {
    /// Reads again the sessions of each subject that `is_stale`, and cuts the streams of those that have ended or
    /// lost a group.
    pub(crate) fn refresh(&self, store: &Transaction<'_>, is_stale: impl Fn(&str) -> bool) -> Result<(), StoreError> {
        let by_id = &self.sessions.by_id;
        let settings = self.sessions.settings.get();
        self.sessions.members.refresh(store, &settings.signer, &is_stale)?;
        let stale: Vec<_> = by_id
            .read()
            .values()
            .filter(|session| is_stale(&session.stored.sub))
            .cloned()
            .collect();
        for before in stale {
            let after = read(store, &before.stored.id, &settings.signer)?;
            let mut by_id = by_id.write();
            let Some(mut after) = after else {
                before.cutter.cut();
                by_id.remove(&before.stored.id);
                continue;
            };
            if after.identity.has_all_of(&before.identity) {
                after.cutter = before.cutter.clone();
            } else {
                before.cutter.cut();
            }
            by_id.insert(after.stored.id.clone(), Arc::new(after));
        }
        Ok(())
    }
}

/// Whether a request holds the session, or a stream holds its cutter.
fn is_in_use(session: &Arc<LiveSession>) -> bool {
    Arc::strong_count(session) > 1 || Arc::strong_count(&session.cutter) > 1
}

fn read(store: &Transaction<'_>, id: &str, signer: &Signer) -> Result<Option<LiveSession>, StoreError> {
    let Some(stored) = store.session(id)? else {
        return Ok(None);
    };
    let is_orphan = !stored.parent.is_empty() && store.session(&stored.parent)?.is_none();
    if is_orphan {
        return Ok(None);
    }
    let Some(user) = store.user(&stored.sub)? else {
        return Ok(None);
    };
    let identity = identity_of(store, &user, signer)?;
    Ok(identity.map(|identity| LiveSession {
        stored,
        identity,
        cutter: Arc::default(),
    }))
}

pub(crate) fn identity_of(
    store: &Transaction<'_>,
    user: &User,
    signer: &Signer,
) -> Result<Option<Arc<Identity>>, StoreError> {
    let groups = groups_of(store, &user.sub)?;
    Ok(Identity::new(&user.sub, &user.name, groups, signer))
}
