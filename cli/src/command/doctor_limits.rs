//! Finds out, by running a sandbox with limits, what keeps them on this machine.

use std::io;
use std::path::Path;
use std::process::{Command, Output, Stdio};

/// Runs a command under limits, which prints its cgroups.
pub(super) fn try_limits(folder: &Path) -> io::Result<Output> {
    Command::new(std::env::current_exe()?)
        .args(["run", "--quiet", "--memory", "1g", "--pids", "256"])
        .args(["--", "cat", "/proc/self/cgroup"])
        .current_dir(folder)
        .env("CRACKBOX_UPSTREAM_PROXY", "none")
        .stdin(Stdio::null())
        .output()
}

/// Says what kept the limits of that trial, and what it does not cover.
pub(super) fn describe(trial: &Output) -> String {
    let has_own_cgroup = std::fs::read("/proc/self/cgroup").is_ok_and(|ours| ours != trial.stdout);
    if has_own_cgroup {
        return "a cgroup v2 keeps --memory and --pids; processor time and the disk are not limited".into();
    }
    let is_root = rustix::process::geteuid().is_root();
    let processes = if is_root {
        "and --pids too, since RLIMIT_NPROC does not bind root"
    } else {
        "and RLIMIT_NPROC keeps --pids (before Linux 5.14, the watcher)"
    };
    format!(
        "no cgroup v2 is delegated, so a watcher keeps --memory, {processes}. The watcher looks every 50 ms, so a burst \
         overshoots, and it misses the kernel's memory and shared memory that nothing maps; processor time and the disk \
         are not limited"
    )
}
