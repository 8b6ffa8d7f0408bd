//! The audit trail. A request fills in an [`Entry`]; dropping it queues the record, which a thread of its own writes.

mod history;
mod record;

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crackbox_policy::{Denial, Grant, Target};
use crackbox_relay::body::Body;
use http_body_util::BodyExt;
use parking_lot::Mutex;

pub use self::history::keep_history;
pub(crate) use self::history::keep_history_of;
pub use self::record::{Record, Unswapped, Verdict, Via};

use crate::refusal::{Refusal, advice};

/// Receives records in batches, on the audit thread.
pub type AuditSink = crackbox_relay::Sink<Record>;
pub(crate) type AuditWriter = crackbox_relay::QueueWriter<Record>;
type Queue = crackbox_relay::Queue<Record>;

/// A longer host, path or error is cut.
const MAX_TEXT: usize = 1024;
const MAX_METHOD: usize = 32;
/// The most places of unswapped placeholders that one record names.
const MAX_PLACES: usize = 16;

/// What became of a secret in one request.
#[derive(Clone, Copy)]
pub(crate) enum SecretEvent {
    Swapped,
    Unswapped,
    Scrubbed,
}

/// How the audit names a sandbox.
pub(crate) struct SandboxLabel {
    pub(crate) name: String,
    /// The folder whose stored rules it has.
    pub(crate) folder: Option<String>,
    /// The user that it was registered for.
    pub(crate) user: Option<String>,
}

/// Begins entries. It holds the queue that they end up in, unless auditing is off.
#[derive(Clone)]
pub(crate) struct Audit(Option<Arc<Queue>>);

/// A record in the making; with auditing off, nothing. The last clone to be dropped queues it.
#[derive(Clone, Default)]
pub(crate) struct Entry(Option<Arc<Pending>>);

/// The bytes that the sandbox has sent and received.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
}

struct Pending {
    /// `None` once it has been discarded.
    record: Mutex<Option<Record>>,
    started: Instant,
    traffic: Traffic,
    queue: Arc<Queue>,
}

impl Audit {
    pub(crate) fn start(sink: Option<AuditSink>) -> io::Result<(Self, Option<AuditWriter>)> {
        let Some(sink) = sink else {
            return Ok((Self(None), None));
        };
        let (queue, writer) = Queue::start("audit", sink)?;
        Ok((Self(Some(queue)), Some(writer)))
    }

    pub(crate) fn begin(&self, sandbox: &SandboxLabel, via: Via, target: &Target) -> Entry {
        self.begin_unparsed(sandbox, via, &target.host, target.port)
    }

    /// Like [`begin`](Self::begin), for a host as the client wrote it, which may not be a valid one.
    pub(crate) fn begin_unparsed(&self, sandbox: &SandboxLabel, via: Via, host: &dyn Display, port: u16) -> Entry {
        let Some(queue) = &self.0 else {
            return Entry(None);
        };
        let host = clipped(&host.to_string(), MAX_TEXT);
        let mut record = Record::new(sandbox.name.clone(), via, host, port);
        record.folder = sandbox.folder.clone();
        record.user = sandbox.user.clone();
        Entry(Some(Arc::new(Pending {
            record: Mutex::new(Some(record)),
            started: Instant::now(),
            traffic: Traffic::default(),
            queue: queue.clone(),
        })))
    }
}

impl Entry {
    pub(crate) fn request(&self, method: &str, path: &str) {
        self.edit(|record| {
            record.method = Some(clipped(method, MAX_METHOD));
            record.path = Some(clipped(path, MAX_TEXT));
        });
    }

    pub(crate) fn allow(&self, grant: &Grant, target: &Target) {
        self.edit(|record| {
            record.verdict = Verdict::Allow;
            match grant {
                Grant::Rule(rule) => record.rule = Some(rule.to_string()),
                Grant::Unlisted => {
                    record.reason = Some(grant.to_string());
                    record.mend = advice::flag_for_unlisted(target);
                }
            }
        });
    }

    /// Records a denial or a failure, whichever `refusal` is, with the flag that would prevent it.
    pub(crate) fn refuse(&self, refusal: &Refusal, target: &Target) {
        if refusal.is_denial() {
            self.deny(refusal);
        } else {
            self.fail(refusal);
        }
        self.edit(|record| {
            record.mend = advice::flag_for_refusal(refusal, target);
            match (refusal, &record.method, &record.path) {
                (Refusal::Policy(Denial::Rule(rule)) | Refusal::TakenFor(_, Denial::Rule(rule)), ..) => {
                    record.rule = Some(rule.to_string());
                }
                (Refusal::TakenFor(method, Denial::UnlistedRequest), _, Some(path)) => {
                    record.mend = Some(advice::flag_for_request(method, target, path));
                }
                (Refusal::Policy(Denial::UnlistedRequest), Some(method), Some(path)) => {
                    record.mend = Some(advice::flag_for_request(method, target, path));
                }
                _ => {}
            }
        });
    }

    pub(crate) fn deny(&self, reason: &dyn Display) {
        self.edit(|record| {
            record.verdict = Verdict::Deny;
            record.rule = None;
            record.reason = Some(reason.to_string());
        });
    }

    pub(crate) fn fail(&self, error: &dyn Display) {
        self.edit(|record| record.error = Some(clipped(&error.to_string(), MAX_TEXT)));
    }

    pub(crate) fn status(&self, status: http::StatusCode) {
        self.edit(|record| record.status = Some(status.as_u16()));
    }

    pub(crate) fn secret(&self, event: SecretEvent, name: &str) {
        self.edit(|record| {
            let names = match event {
                SecretEvent::Swapped => &mut record.secrets,
                SecretEvent::Unswapped => &mut record.unswapped,
                SecretEvent::Scrubbed => &mut record.scrubbed,
            };
            if !names.iter().any(|known| known == name) {
                names.push(name.to_owned());
            }
        });
    }

    pub(crate) fn unswapped(&self, found: Unswapped) {
        self.secret(SecretEvent::Unswapped, &found.secret);
        self.edit(|record| {
            if record.unswapped_in.len() < MAX_PLACES && !record.unswapped_in.contains(&found) {
                record.unswapped_in.push(found);
            }
        });
    }

    /// Drops the record, for a connection whose requests get records of their own.
    pub(crate) fn discard(&self) {
        if let Some(pending) = &self.0 {
            *pending.record.lock() = None;
        }
    }

    pub(crate) fn traffic(&self) -> Option<&Traffic> {
        self.0.as_ref().map(|pending| &pending.traffic)
    }

    /// Counts `body` into `counter`, and keeps the entry open until the body is done.
    pub(crate) fn meter(&self, body: Body, counter: fn(&Traffic) -> &AtomicU64) -> Body {
        let Some(pending) = self.0.clone() else { return body };
        let entry = self.clone();
        let counted = body.map_frame(move |frame| {
            if let Some(data) = frame.data_ref() {
                counter(&pending.traffic).fetch_add(data.len() as u64, Relaxed);
            }
            frame
        });
        Body::new(counted.map_err(move |error| {
            entry.fail(&error);
            error
        }))
    }

    fn edit(&self, change: impl FnOnce(&mut Record)) {
        if let Some(pending) = &self.0
            && let Some(record) = &mut *pending.record.lock()
        {
            change(record);
        }
    }
}

fn clipped(text: &str, limit: usize) -> String {
    text[..text.floor_char_boundary(limit)].to_owned()
}

impl Drop for Pending {
    fn drop(&mut self) {
        let Some(mut record) = self.record.get_mut().take() else {
            return;
        };
        record.bytes_sent = self.traffic.sent.load(Relaxed);
        record.bytes_received = self.traffic.received.load(Relaxed);
        record.duration_ms = self.started.elapsed().as_millis() as u64;
        if record.verdict == Verdict::Deny {
            self.queue.push_important(record)
        } else {
            self.queue.push(record)
        }
    }
}
