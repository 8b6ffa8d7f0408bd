//! Init's watch on the limits: it holds the command to them, and knows afterwards which were reached.

use std::io;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SIGCONT, SIGTERM, kill};
use nix::unistd::Pid;

use super::cgroup::OpenCgroup;
use super::private_folders::PrivateFolders;
use super::processes::Processes;
use crate::limits::{GRACE, Limits, Reached};
use crate::namespace::layout::Layout;
use crate::namespace::seccomp;
use crate::sys;

/// The time between looks at a run that has a limit for us to keep, and at one that has only the default.
const SHORT_PAUSE: Duration = Duration::from_millis(50);
const LONG_PAUSE: Duration = Duration::from_millis(250);
/// The gateway and init, which RLIMIT_NPROC counts with the command.
const OWN_PROCESSES: u64 = 2;
/// If the machine runs out of memory, the kernel kills in the sandbox before it kills a program of half its memory.
const OOM_SCORE_ADJUSTMENT: i32 = 500;

pub(in crate::namespace) struct Warden {
    limits: Limits,
    tmp_size: u64,
    cgroup: Option<OpenCgroup>,
    folders: PrivateFolders,
    next_look: Instant,
    /// When the command's time is up; and after that, when its grace is.
    deadline: Option<Instant>,
    /// A child that was made by `vfork` shows its parent's memory for a moment, so one look is not enough.
    was_over_memory: bool,
    reached: Vec<Reached>,
}

impl Warden {
    /// To be called before init has mounts of its own, which could not become read-only with a file open for writing.
    pub(in crate::namespace) fn new(limits: Limits, cgroup: Option<&Path>) -> Result<Self> {
        offer_to_oom_killer();
        let machine = rustix::system::sysinfo();
        let half_of_memory = machine.totalram / 2 * libc::c_ulong::from(machine.mem_unit);
        Ok(Self {
            limits,
            tmp_size: limits.tmp_size.unwrap_or(half_of_memory as _),
            cgroup: cgroup
                .map(OpenCgroup::at)
                .transpose()
                .context("cannot open its cgroup")?,
            folders: PrivateFolders::default(),
            next_look: Instant::now(),
            deadline: None,
            was_over_memory: false,
            reached: Vec::new(),
        })
    }

    /// To be called once the view is built, while init may still mount.
    pub(in crate::namespace) fn bound_folders(&mut self, layout: &Layout) -> Result<()> {
        self.folders = PrivateFolders::bound(layout, self.tmp_size).context("cannot bound the private folders")?;
        Ok(())
    }

    /// Makes `command` start under the limits, and starts the clock.
    pub(in crate::namespace) fn admit(&mut self, command: &mut Command) -> Result<()> {
        if let Some(cgroup) = &self.cgroup {
            seccomp::deny_choice_of_cgroup()?;
            sys::start_in_cgroup(command, cgroup.entrance.try_clone()?);
        } else if let Some(count) = self.limits.pids
            && counts_processes_by_namespace()
        {
            sys::start_with_process_limit(command, u64::from(count) + OWN_PROCESSES);
        }
        self.deadline = self.limits.timeout.map(|timeout| Instant::now() + timeout);
        self.next_look = Instant::now() + self.pause();
        Ok(())
    }

    /// How long init may sleep before it calls [`Self::must_end_run`].
    pub(in crate::namespace) fn patience(&self) -> Duration {
        let next = self
            .deadline
            .map_or(self.next_look, |deadline| deadline.min(self.next_look));
        next.saturating_duration_since(Instant::now())
    }

    /// Does what is due. An error means that the limits can be kept no longer.
    pub(in crate::namespace) fn must_end_run(&mut self) -> io::Result<bool> {
        let now = Instant::now();
        if let Some(timeout) = self.limits.timeout
            && self.deadline.is_some_and(|deadline| deadline <= now)
        {
            if self.has_timed_out() {
                return Ok(true);
            }
            self.note(Reached::Timeout(timeout));
            self.deadline = Some(now + GRACE);
            // For init, -1 is every other process of the sandbox. One that is stopped must wake to hear the first.
            for signal in [SIGTERM, SIGCONT] {
                let _ = kill(Pid::from_raw(-1), signal);
            }
        }
        if now < self.next_look {
            return Ok(false);
        }
        let is_over = self.look(0)?;
        self.next_look = Instant::now() + self.pause();
        Ok(is_over)
    }

    pub(in crate::namespace) fn has_timed_out(&self) -> bool {
        self.reached.iter().any(|limit| matches!(limit, Reached::Timeout(_)))
    }

    /// The limits that the run reached, now that it is over. `has_failed` tells whether the command itself ended badly.
    pub(in crate::namespace) fn finish(mut self, has_failed: bool) -> Vec<Reached> {
        // Nothing is killed for memory any more. A shell gives up as soon as it cannot fork, and has just been reaped.
        self.was_over_memory = false;
        let _ = self.look(has_failed.into());
        if let Some(cgroup) = &self.cgroup {
            let memory = self.limits.memory.filter(|_| cgroup.has_killed_for_memory());
            let pids = self.limits.pids.filter(|_| cgroup.has_refused_a_process());
            self.reached.extend(memory.map(Reached::Memory));
            self.reached.extend(pids.map(Reached::Pids));
        }
        self.reached
    }

    /// Returns whether the run is past a limit that the kernel does not keep. `just_ended` processes are counted too.
    fn look(&mut self, just_ended: u64) -> io::Result<bool> {
        let written = self.folders.written()?;
        let mut is_over = written >= self.tmp_size;
        if is_over {
            self.note(Reached::TmpSize(self.tmp_size));
        }
        if !self.watches_processes() {
            return Ok(is_over);
        }
        let processes = Processes::read()?;
        if let Some(count) = self.limits.pids {
            let threads = processes.threads();
            if threads + just_ended >= count.into() {
                self.note(Reached::Pids(count));
            }
            // A listing takes time, so it may show both a process that has ended and the one that took its place.
            is_over |= threads > count.into() && !is_bound_by_process_limit();
        }
        if let Some(bytes) = self.limits.memory {
            let is_over_memory = processes.hold_more_than(bytes, written);
            if is_over_memory && self.was_over_memory {
                self.note(Reached::Memory(bytes));
                is_over = true;
            }
            self.was_over_memory = is_over_memory;
        }
        Ok(is_over)
    }

    fn watches_processes(&self) -> bool {
        self.cgroup.is_none() && (self.limits.memory.is_some() || self.limits.pids.is_some())
    }

    fn pause(&self) -> Duration {
        if self.was_over_memory {
            SHORT_PAUSE / 5
        } else if self.watches_processes() || self.limits.tmp_size.is_some() {
            SHORT_PAUSE
        } else {
            LONG_PAUSE
        }
    }

    fn note(&mut self, limit: Reached) {
        if !self.reached.contains(&limit) {
            self.reached.push(limit);
        }
    }
}

/// The command inherits this. Where it cannot be set, the kernel still chooses by size.
fn offer_to_oom_killer() {
    const FILE: &str = "/proc/self/oom_score_adj";
    let present = std::fs::read_to_string(FILE).unwrap_or_default();
    if present
        .trim()
        .parse()
        .is_ok_and(|score: i32| score < OOM_SCORE_ADJUSTMENT)
    {
        let _ = std::fs::write(FILE, OOM_SCORE_ADJUSTMENT.to_string());
    }
}

fn is_bound_by_process_limit() -> bool {
    counts_processes_by_namespace() && !rustix::process::getuid().is_root()
}

/// Before Linux 5.14, RLIMIT_NPROC counts all of the user's processes on the machine.
fn counts_processes_by_namespace() -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    matches!((numbers.next(), numbers.next()), (Some(Ok(major)), Some(Ok(minor))) if (major, minor) >= (5, 14))
}
