//! Limits in a container. The engine keeps those on memory and processes; time and written files are watched from here.

use std::cell::Cell;
use std::future::pending;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bollard::query_parameters::{InspectContainerOptions, KillContainerOptions, StatsOptions};
use futures_util::StreamExt;
use tokio::time::{Instant, sleep};

use super::engine::{Engine, Plainly};
use crate::limits::{GRACE, Limits, Reached, TIMED_OUT};
use crate::notice::Tell;

/// The engine's init is a process of the container too.
const OWN_PROCESSES: u32 = 1;
/// The engine removes a container's cgroup soon after its end, and the count of refused processes with it.
const PIDS_PAUSE: Duration = Duration::from_millis(10);
/// The least time between two measurements of what a container has written.
const SIZE_PAUSE: Duration = Duration::from_secs(1);

/// Watches one container.
pub(super) struct Warden<'a> {
    engine: &'a Engine,
    container: &'a str,
    limits: Limits,
    has_timed_out: Cell<bool>,
    has_reached_pids: Cell<bool>,
    has_reached_tmp_size: Cell<bool>,
}

/// The value for the engine's `PidsLimit`.
pub(super) fn pids_limit(limits: &Limits) -> Option<i64> {
    limits.pids.map(|count| (count + OWN_PROCESSES).into())
}

impl<'a> Warden<'a> {
    /// Fails if the engine cannot keep a limit, which it would drop with a mere warning.
    pub(super) async fn new(engine: &'a Engine, container: &'a str, limits: Limits) -> Result<Self> {
        if limits.memory.is_some() || limits.pids.is_some() {
            let engine_has = engine.info().await.plainly()?;
            for (flag, is_wanted, is_kept) in [
                ("memory", limits.memory.is_some(), engine_has.memory_limit),
                ("pids", limits.pids.is_some(), engine_has.pids_limit),
            ] {
                ensure!(
                    !is_wanted || is_kept != Some(false),
                    "--{flag}: this Docker engine has no {flag} cgroup to keep it with; a rootless one needs cgroup v2"
                );
            }
        }
        Ok(Self {
            engine,
            container,
            limits,
            has_timed_out: Cell::new(false),
            has_reached_pids: Cell::new(false),
            has_reached_tmp_size: Cell::new(false),
        })
    }

    /// Whether [`Self::watch`] has anything to do.
    pub(super) fn is_needed(&self) -> bool {
        self.limits.timeout.is_some() || self.limits.pids.is_some() || self.limits.tmp_size.is_some()
    }

    /// To be called when the container has started, with its first process.
    pub(super) async fn watch(&self, process: i64) {
        tokio::join!(self.watch_time(), self.watch_processes(process), self.watch_files());
    }

    /// Names the limits that were reached, and gives the run's exit status.
    pub(super) async fn finish(&self, status: u8, tell: Tell<'_>) -> u8 {
        let limits = self.limits;
        let lacked_memory = limits.memory.is_some() && self.was_killed_for_memory().await;
        if !self.has_reached_tmp_size.get() {
            self.has_reached_tmp_size.set(self.has_written_too_much().await);
        }
        let reached = [
            limits.memory.filter(|_| lacked_memory).map(Reached::Memory),
            limits.pids.filter(|_| self.has_reached_pids.get()).map(Reached::Pids),
            limits
                .timeout
                .filter(|_| self.has_timed_out.get())
                .map(Reached::Timeout),
            limits
                .tmp_size
                .filter(|_| self.has_reached_tmp_size.get())
                .map(Reached::TmpSize),
        ];
        reached.into_iter().flatten().map(Reached::notice).for_each(tell);
        if self.has_timed_out.get() { TIMED_OUT } else { status }
    }

    async fn watch_time(&self) {
        let Some(timeout) = self.limits.timeout else { return };
        sleep(timeout).await;
        // The command may be over, with its output still on the way to a slow reader.
        if !self.engine.is_running(self.container).await {
            return;
        }
        self.has_timed_out.set(true);
        self.send("SIGTERM").await;
        sleep(GRACE).await;
        self.send("SIGKILL").await;
    }

    /// The kernel's count is exact, but only an engine on this machine shows it. Another gives a sample each second.
    async fn watch_processes(&self, process: i64) {
        let Some(limit) = pids_limit(&self.limits) else { return };
        if let Some(events) = self.pids_events(process) {
            while std::fs::read_to_string(&events).map_or(true, |counts| counts.starts_with("max 0")) {
                sleep(PIDS_PAUSE).await;
            }
        } else {
            let options = StatsOptions {
                stream: true,
                one_shot: false,
            };
            let samples = self.engine.stats(self.container, Some(options));
            let counts = samples.filter_map(async |sample| sample.ok()?.pids_stats?.current);
            if !counts.any(async |count| count >= limit.unsigned_abs()).await {
                return pending().await;
            }
        }
        self.has_reached_pids.set(true);
    }

    /// The file in which the kernel counts the processes that it refused, under cgroup v1 or v2.
    fn pids_events(&self, process: i64) -> Option<PathBuf> {
        let listing = std::fs::read_to_string(format!("/proc/{process}/cgroup")).ok()?;
        // With an engine elsewhere, the process of that number here is another.
        let lines = listing.lines().filter(|line| line.contains(self.container));
        let files = lines.filter_map(|line| {
            let (_, rest) = line.split_once(':')?;
            let (controller, path) = rest.split_once(':')?;
            Some(PathBuf::from(format!("/sys/fs/cgroup/{controller}{path}/pids.events")))
        });
        files.into_iter().find(|file| file.exists())
    }

    async fn watch_files(&self) {
        if self.limits.tmp_size.is_none() {
            return;
        }
        loop {
            let start = Instant::now();
            if self.has_written_too_much().await {
                self.has_reached_tmp_size.set(true);
                return self.send("SIGKILL").await;
            }
            // The engine walks the files to measure them, and should not spend most of its time so.
            sleep(SIZE_PAUSE.max(start.elapsed() * 2)).await;
        }
    }

    async fn has_written_too_much(&self) -> bool {
        let Some(limit) = self.limits.tmp_size else {
            return false;
        };
        let with_size = Some(InspectContainerOptions { size: true });
        let found = self.engine.inspect_container(self.container, with_size).await;
        found.is_ok_and(|found| found.size_rw.is_some_and(|size| size >= limit as i64))
    }

    async fn was_killed_for_memory(&self) -> bool {
        let found = self.engine.inspect_container(self.container, None).await;
        found.is_ok_and(|found| found.state.is_some_and(|state| state.oom_killed == Some(true)))
    }

    async fn send(&self, signal: &str) {
        let options = KillContainerOptions { signal: signal.into() };
        let _ = self.engine.kill_container(self.container, Some(options)).await;
    }
}
