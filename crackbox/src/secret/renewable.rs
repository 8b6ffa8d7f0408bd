//! A value that is fetched again when it is old, has changed or was refused: once, however many requests wait for it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::SecretValue;

/// For this long after a source has failed, requests get the same answer and the source is left alone.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// A value that was fetched because of a 401, and has not worked since, is kept at least this long. Otherwise a
/// sandbox could have a command run for each request that it makes.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(10);

/// While the old value still serves, a request waits no longer than this for the new one.
const PATIENCE_WITH_A_SPARE: Duration = Duration::from_secs(2);

/// Where a value comes from.
pub trait Source: Send + Sync {
    /// Gets the present value. It may block, but not for ever. `refused` is the value that an origin has turned down.
    fn fetch(&self, refused: Option<&SecretValue>) -> Result<Lease, SourceError>;

    /// For a source that can be looked at before each request, such as a file: whether it is not as last fetched.
    fn has_changed(&self) -> Option<bool> {
        None
    }

    /// Whether something would be lost if the program ended during a fetch.
    fn must_finish(&self) -> bool {
        false
    }
}

/// A value, and how long it may be used. The times count from now, so that they hold on a machine with another clock.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    #[serde(with = "super::exposed")]
    pub value: SecretValue,
    /// When to fetch it again. With none, it is kept until it is refused.
    pub renew_in: Option<Duration>,
    /// Until then it is still used if it cannot be renewed.
    pub usable_for: Duration,
}

/// Why there is no value. The sandbox is told, so it holds nothing that a source gave out.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct SourceError {
    message: String,
    /// Whether only a new login can mend it.
    pub(crate) needs_login: bool,
}

pub struct Renewable {
    source: Box<dyn Source>,
    state: Mutex<State>,
}

type Outcome = Result<Arc<SecretValue>, SourceError>;

/// Its times are those of the wall clock, since the steady one stands still while a laptop sleeps.
struct State {
    /// It stays the same `Arc` for as long as the value is the same.
    value: Arc<SecretValue>,
    renew_at: Option<SystemTime>,
    usable_until: SystemTime,
    is_refused: bool,
    /// When a refusal last led to a fetch, unless a new value has worked since.
    refetched_at: Option<SystemTime>,
    failure: Option<(SystemTime, SourceError)>,
    fetching: Option<watch::Receiver<Option<Outcome>>>,
}

impl Lease {
    /// A lease that ends when the value is to be renewed.
    pub fn new(value: SecretValue, renew_in: Option<Duration>) -> Self {
        Self {
            value,
            renew_in,
            usable_for: Duration::ZERO,
        }
    }
}

impl SourceError {
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            needs_login: false,
        }
    }
}

impl Renewable {
    pub fn new(source: Box<dyn Source>, first: Lease) -> Arc<Self> {
        let mut state = State {
            value: Arc::new(first.value.clone()),
            renew_at: None,
            usable_until: SystemTime::UNIX_EPOCH,
            is_refused: false,
            refetched_at: None,
            failure: None,
            fetching: None,
        };
        state.take(first);
        Arc::new(Self {
            source,
            state: Mutex::new(state),
        })
    }

    /// The value that was last fetched, however old.
    pub fn latest(&self) -> Arc<SecretValue> {
        self.state.lock().value.clone()
    }

    /// The value to use now. A fetch that this starts goes on if the caller stops waiting.
    pub async fn current(self: &Arc<Self>) -> Outcome {
        let value = self.renew_if_due().await?;
        // The fetch that was waited for may have begun before the refusal, and so have brought the same value.
        if self.state.lock().is_refused {
            return self.renew_if_due().await;
        }
        Ok(value)
    }

    async fn renew_if_due(self: &Arc<Self>) -> Outcome {
        let has_changed = self.source.has_changed() == Some(true);
        let mut fetching = {
            let mut state = self.state.lock();
            if let Some(fetching) = &state.fetching {
                fetching.clone()
            } else if !has_changed && !state.is_due() {
                return Ok(state.value.clone());
            } else if let Some((at, error)) = &state.failure
                && !has_changed
                && is_within(*at, PAUSE_AFTER_FAILURE)
            {
                return state.despite(error);
            } else {
                self.start_fetch(&mut state)?
            }
        };
        if !has_changed && self.state.lock().is_usable() {
            let is_slow = tokio::time::timeout(PATIENCE_WITH_A_SPARE, fetching.wait_for(Option::is_some))
                .await
                .is_err();
            let state = self.state.lock();
            if is_slow && state.is_usable() {
                return Ok(state.value.clone());
            }
        }
        let outcome = fetching.wait_for(Option::is_some).await.ok();
        let outcome = outcome.and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(SourceError::new("its source stopped")))
    }

    /// Notes that an origin turned `used` down. The next [`current`](Self::current) may then fetch another value.
    pub fn note_refusal(&self, used: &SecretValue) {
        let mut state = self.state.lock();
        let is_pausing = state.refetched_at.is_some_and(|at| is_within(at, PAUSE_AFTER_REFUSAL));
        if state.value.expose() == used.expose() && !is_pausing {
            state.is_refused = true;
            state.refetched_at = Some(SystemTime::now());
        }
    }

    /// Notes that a value which replaced a refused one has worked.
    pub fn note_recovery(&self) {
        self.state.lock().refetched_at = None;
    }

    /// Has the next [`current`](Self::current) fetch. It is for a copy in another process, which keeps its own pauses.
    pub(super) fn refuse_latest(&self) {
        self.state.lock().is_refused = true;
    }

    /// The latest value, for a copy in another process. That cannot see a file change, so it must ask each time.
    pub(super) fn lend(&self) -> Lease {
        let is_watched = self.source.has_changed().is_some();
        let state = self.state.lock();
        let left = |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
        if is_watched {
            return Lease::new((*state.value).clone(), Some(Duration::ZERO));
        }
        Lease {
            value: (*state.value).clone(),
            renew_in: state.renew_at.map(left),
            usable_for: left(state.usable_until),
        }
    }

    /// Whether a fetch is under way that the program should wait for before it ends.
    pub(super) fn is_busy(&self) -> bool {
        self.source.must_finish() && self.state.lock().fetching.is_some()
    }

    fn start_fetch(self: &Arc<Self>, state: &mut State) -> Result<watch::Receiver<Option<Outcome>>, SourceError> {
        let (done, fetching) = watch::channel(None);
        let refused = state.is_refused.then(|| state.value.clone());
        let this = self.clone();
        let fetch = move || {
            let fetched = this.source.fetch(refused.as_deref());
            let outcome = this.state.lock().finish_fetch(fetched, refused.is_some());
            done.send_replace(Some(outcome));
        };
        let thread = std::thread::Builder::new().name("renewal".into()).spawn(fetch);
        thread.map_err(|error| SourceError::new(format!("cannot start a thread: {error}")))?;
        state.fetching = Some(fetching.clone());
        Ok(fetching)
    }
}

impl State {
    fn is_due(&self) -> bool {
        self.is_refused || self.failure.is_some() || self.renew_at.is_some_and(|at| at <= SystemTime::now())
    }

    fn is_usable(&self) -> bool {
        !self.is_refused && SystemTime::now() < self.usable_until
    }

    fn finish_fetch(&mut self, fetched: Result<Lease, SourceError>, knew_of_refusal: bool) -> Outcome {
        self.fetching = None;
        match fetched {
            Ok(lease) => {
                if knew_of_refusal || lease.value.expose() != self.value.expose() {
                    self.is_refused = false;
                }
                self.take(lease);
                Ok(self.value.clone())
            }
            Err(error) => {
                // A 401 may have been about the request. With no other value to be had, the origin is left to say so again.
                self.is_refused &= error.needs_login || SystemTime::now() >= self.usable_until;
                let outcome = self.despite(&error);
                self.failure = Some((SystemTime::now(), error));
                outcome
            }
        }
    }

    fn take(&mut self, lease: Lease) {
        let now = SystemTime::now();
        if lease.value.expose() != self.value.expose() {
            self.value = Arc::new(lease.value);
        }
        self.renew_at = lease.renew_in.and_then(|time| now.checked_add(time));
        self.usable_until = now.checked_add(lease.usable_for).unwrap_or(now);
        self.failure = None;
    }

    /// A token that is renewed ahead of its end still serves while its source is down.
    fn despite(&self, error: &SourceError) -> Outcome {
        if self.is_usable() && !error.needs_login {
            return Ok(self.value.clone());
        }
        Err(error.clone())
    }
}

fn is_within(since: SystemTime, time: Duration) -> bool {
    since.elapsed().is_ok_and(|elapsed| elapsed < time)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// It hangs until its sender is dropped, and then fails.
    struct Down(Mutex<mpsc::Receiver<()>>);

    impl Source for Down {
        fn fetch(&self, _: Option<&SecretValue>) -> Result<Lease, SourceError> {
            let _ = self.0.lock().recv();
            Err(SourceError::new("down"))
        }
    }

    fn due(usable_for: Duration) -> (Arc<Renewable>, mpsc::Sender<()>) {
        let (hanging, receiver) = mpsc::channel();
        let lease = Lease {
            usable_for,
            ..Lease::new(SecretValue::new("old"), Some(Duration::ZERO))
        };
        (Renewable::new(Box::new(Down(Mutex::new(receiver))), lease), hanging)
    }

    #[tokio::test(start_paused = true)]
    async fn a_token_with_time_left_serves_while_its_source_hangs() {
        let (token, _hanging) = due(Duration::from_secs(3600));
        assert_eq!(token.current().await.unwrap().expose(), "old");
    }

    #[tokio::test]
    async fn a_401_during_an_outage_costs_a_token_only_if_it_has_ended() {
        for (seconds, serves) in [(3600, true), (0, false)] {
            let (token, _) = due(Duration::from_secs(seconds));
            token.note_refusal(&SecretValue::new("old"));
            assert_eq!(token.current().await.is_ok(), serves);
        }
    }
}
