//! One single-threaded runtime per core, and the order in which they stop.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle};
use tokio::sync::{oneshot, watch};

use crate::listener::MAX_CONNECTIONS;
use crate::quota::Quota;

const DRAIN_POLL: Duration = Duration::from_millis(1);

/// The worker threads. Dropping this ends every task on them at once and waits for the threads.
pub struct Workers {
    workers: Arc<[Worker]>,
    slots: Arc<Quota>,
    threads: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
}

#[derive(Clone)]
pub struct Worker {
    index: usize,
    runtime: Handle,
    draining: watch::Sender<bool>,
}

impl Workers {
    pub fn start(count: NonZeroUsize) -> io::Result<Self> {
        let (mut workers, mut threads) = (Vec::new(), Vec::new());
        for index in 0..count.get() {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            workers.push(Worker { index, runtime: runtime.handle().clone(), draining: watch::Sender::new(false) });
            let (stop, stopped) = oneshot::channel::<()>();
            let run = move || drop(runtime.block_on(stopped));
            threads.push((stop, std::thread::Builder::new().name(format!("worker-{index}")).spawn(run)?));
        }
        Ok(Self { workers: workers.into(), slots: Arc::new(Quota::new(MAX_CONNECTIONS)), threads })
    }

    pub fn all(&self) -> &Arc<[Worker]> {
        &self.workers
    }

    pub(crate) fn slots(&self) -> &Arc<Quota> {
        &self.slots
    }

    /// Stops accepting, and waits up to `deadline` for open connections to finish.
    pub fn drain(&self, deadline: Duration) {
        for worker in &*self.workers {
            worker.draining.send_replace(true);
        }
        let start = Instant::now();
        while self.slots.in_use() > 0 && start.elapsed() < deadline {
            std::thread::sleep(DRAIN_POLL);
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let threads: Vec<_> = self.threads.drain(..).map(|(_stop, thread)| thread).collect();
        for thread in threads {
            let _ = thread.join();
        }
    }
}

impl Worker {
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// Runs a listener's loop until the daemon begins to shut down.
    pub fn spawn_until_draining(&self, task: impl Future<Output = ()> + Send + 'static) {
        let worker = self.clone();
        self.runtime.spawn(async move {
            tokio::select! {
                () = task => {}
                () = worker.draining() => {}
            }
        });
    }

    /// Completes once the daemon has begun to shut down.
    pub async fn draining(&self) {
        let _ = self.draining.subscribe().wait_for(|draining| *draining).await;
    }
}
