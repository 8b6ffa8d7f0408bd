//! The bounded queue between requests and the thread that writes their records.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Record;

/// Records waiting for a slow sink; further ones are counted as lost. At most about 100 MiB.
const MAX_QUEUED: usize = 32_768;
/// The writer rests this long between batches, so that requests seldom have to wake it.
const BATCH_PAUSE: Duration = Duration::from_millis(10);
/// How long shutdown waits for a blocked sink.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Receives records in batches, on the audit thread.
pub type AuditSink = Box<dyn FnMut(&[Record]) + Send>;

/// Dropping this writes what is queued and ends the thread.
pub(crate) struct AuditWriter {
    queue: Arc<Queue>,
    finished: Mutex<mpsc::Receiver<()>>,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<QueueState>,
    filled: Condvar,
}

#[derive(Default)]
struct QueueState {
    records: Vec<Record>,
    lost: u64,
    closed: bool,
}

impl Queue {
    pub(super) fn start(sink: AuditSink) -> io::Result<(Arc<Self>, AuditWriter)> {
        let (queue, (finish, finished)) = (Arc::new(Self::default()), mpsc::channel());
        let own = queue.clone();
        std::thread::Builder::new().name("audit".into()).spawn(move || {
            own.write_until_closed(sink);
            drop(finish);
        })?;
        Ok((queue.clone(), AuditWriter { queue, finished: Mutex::new(finished) }))
    }

    pub(super) fn push(&self, record: Record) {
        let mut state = self.state.lock();
        if state.records.len() >= MAX_QUEUED {
            state.lost += 1;
            return;
        }
        state.records.push(record);
        if state.records.len() == 1 {
            self.filled.notify_one();
        }
    }

    fn write_until_closed(&self, mut sink: AuditSink) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state.lock();
            self.filled.wait_while(&mut state, |state| state.records.is_empty() && !state.closed);
            self.filled.wait_while_for(&mut state, |state| !state.closed, BATCH_PAUSE);
            std::mem::swap(&mut batch, &mut state.records);
            let (lost, closed) = (std::mem::take(&mut state.lost), state.closed);
            drop(state);
            sink(&batch);
            batch.clear();
            if lost > 0 {
                tracing::warn!("{lost} audit lines were lost because their destination is too slow");
            }
            if closed {
                return;
            }
        }
    }
}

impl Drop for AuditWriter {
    fn drop(&mut self) {
        self.queue.state.lock().closed = true;
        self.queue.filled.notify_one();
        if self.finished.get_mut().recv_timeout(FLUSH_TIMEOUT) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("the last audit lines were lost because their destination is blocked");
        }
    }
}
