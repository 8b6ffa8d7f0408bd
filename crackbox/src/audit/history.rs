//! Hands decisions to the store for the dashboard, in bounded batches on a thread of its own. It is a view, not the
//! audit: what does not fit in a batch is left out.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crackbox_store::{Decision, Follower, Run, Store, StoreError, now};
use parking_lot::Mutex;

use super::{AuditSink, Record, Verdict, Via};

const INTERVAL: Duration = Duration::from_millis(500);
/// A batch holds this many of each verdict, so that allowed traffic cannot crowd denials out.
const MAX_BATCH: usize = 250;

/// The decisions that wait for the next write. It writes what is left when dropped.
struct Batch {
    store: Arc<Store>,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    allowed: Vec<Decision>,
    denied: Vec<Decision>,
    /// The one sandbox that all decisions are of, which is listed as running meanwhile.
    run: Option<Run>,
    /// When the store was last told of it, or 0 if it is to be told now.
    told_at: i64,
    was_told: bool,
}

/// A sink that keeps recent decisions in `store`, and passes each record on. Give it a store that nothing else waits
/// for.
pub fn keep_history(store: Arc<Store>, next: Option<AuditSink>) -> io::Result<AuditSink> {
    keep_history_of(None, store, next)
}

/// As `keep_history`. A `run` is the only sandbox, and is listed as running for as long as the sink lives.
pub(crate) fn keep_history_of(
    run: Option<Run>,
    store: Arc<Store>,
    mut next: Option<AuditSink>,
) -> io::Result<AuditSink> {
    let batch = Arc::new(Batch {
        store,
        waiting: Mutex::new(Waiting {
            run,
            ..Waiting::default()
        }),
    });
    let writer = write_at_intervals(batch.clone())?;
    Ok(Box::new(move |records| {
        // The writer's thread runs for as long as the sink holds it.
        let _writer = &writer;
        batch.add(records);
        if let Some(next) = &mut next {
            next(records);
        }
    }))
}

fn write_at_intervals(batch: Arc<Batch>) -> io::Result<Follower> {
    let mut was_failing = false;
    Follower::every(INTERVAL, move || {
        let outcome = batch.write();
        if let Err(error) = &outcome
            && !was_failing
        {
            tracing::warn!("the dashboard is missing decisions: {error}");
        }
        was_failing = outcome.is_err();
    })
}

impl Batch {
    fn add(&self, records: &[Record]) {
        let waiting = &mut *self.waiting.lock();
        // Only the back end knows what it calls the run.
        if let (Some(run), Some(record)) = (&mut waiting.run, records.first())
            && run.name != record.sandbox
        {
            run.name = record.sandbox.clone();
            waiting.told_at = 0;
        }
        let runs_user = waiting.run.as_ref().and_then(|run| run.user.as_ref());
        for record in records {
            let list = match record.verdict {
                // An allowed look-up is followed by its connection, which says more.
                Verdict::Allow if record.via == Via::Dns => continue,
                Verdict::Allow => &mut waiting.allowed,
                Verdict::Deny => &mut waiting.denied,
            };
            if list.len() < MAX_BATCH {
                list.push(decision(record, record.user.as_ref().or(runs_user)));
            }
        }
    }

    fn write(&self) -> Result<(), StoreError> {
        let mut waiting = self.waiting.lock();
        let mut decisions = std::mem::take(&mut waiting.allowed);
        decisions.append(&mut waiting.denied);
        let is_due = now() - waiting.told_at >= Run::HEARTBEAT;
        let run = waiting.run.clone().filter(|_| is_due);
        if is_due {
            waiting.told_at = now();
            waiting.was_told = true;
        }
        drop(waiting);
        if decisions.is_empty() && run.is_none() {
            return Ok(());
        }
        decisions.sort_by_key(|decision| decision.at);
        self.store.write(|store| {
            if let Some(run) = &run {
                store.put_run(run)?;
            }
            store.add_decisions(&decisions)
        })
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        let waiting = self.waiting.get_mut();
        // A run that ends before the store has heard of it costs no write.
        let told = waiting.run.take().filter(|_| waiting.was_told);
        let _ = self.write();
        if let Some(run) = told {
            let _ = self.store.write(|store| store.delete_run(&run.id));
        }
    }
}

fn decision(record: &Record, user: Option<&String>) -> Decision {
    let why = record.reason.as_ref().or(record.rule.as_ref());
    Decision {
        id: 0,
        at: (record.ts + Duration::from_millis(record.duration_ms)).unix_timestamp(),
        sandbox: record.sandbox.clone(),
        folder: record.folder.clone(),
        via: record.via.as_str().into(),
        host: record.host.clone(),
        port: record.port,
        verdict: record.verdict.as_str().into(),
        why: why.cloned().unwrap_or_default(),
        mend: rule_to_allow(record).unwrap_or_default().into(),
        user: user.cloned().unwrap_or_default(),
        secrets: record.secrets.clone(),
    }
}

/// For a denial that an `--allow` would have prevented, that flag's rule without its quotes.
fn rule_to_allow(record: &Record) -> Option<&str> {
    if record.verdict != Verdict::Deny {
        return None;
    }
    let quoted = record.mend.as_deref()?.strip_prefix("--allow ")?;
    Some(quoted.trim_matches('\''))
}
