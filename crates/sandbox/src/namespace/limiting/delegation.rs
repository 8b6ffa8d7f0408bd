//! Finds a cgroup v2 in which this user may make others, with the controllers for memory and processes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const ROOT: &str = "/sys/fs/cgroup";
/// It is not sought on `PATH`, where a sandbox may have left a program of that name. The last is for NixOS.
const BUSCTL: [&str; 3] = ["/usr/bin/busctl", "/bin/busctl", "/run/current-system/sw/bin/busctl"];
/// How long systemd has to answer, and again to move a process.
const SYSTEMD_TIMEOUT: Duration = Duration::from_secs(3);
const SYSTEMD_POLL: Duration = Duration::from_millis(1);

/// The folder of such a cgroup. `gateway` is a process that has no child yet, and may be moved.
///
/// Our own cgroup is tried first, since the limits of whoever started us then still hold.
pub(super) fn find(gateway: u32) -> Option<PathBuf> {
    let own = cgroup_of(std::process::id())?;
    if !lists_both(&Path::new(ROOT).join("cgroup.controllers")) {
        return None;
    }
    if take_over(&own, &[std::process::id(), gateway]).is_some() {
        return Some(own);
    }
    // A scope is outside our own cgroup, and would be a way round its limit.
    if fs::read_to_string(own.join("memory.max")).is_ok_and(|limit| limit.trim() != "max") {
        return None;
    }
    let scope = scope_from_systemd(gateway)?;
    take_over(&scope, &[gateway])?;
    Some(scope)
}

/// A cgroup hands controllers down only once it has no process itself. So those in it, if all are `ours`, move aside.
fn take_over(cgroup: &Path, ours: &[u32]) -> Option<()> {
    let handed_down = cgroup.join("cgroup.subtree_control");
    // To move a process between two cgroups takes the right to write this file of the one above both.
    let members = cgroup.join("cgroup.procs");
    fs::OpenOptions::new().write(true).open(&members).ok()?;
    if lists_both(&handed_down) {
        return Some(());
    }
    let members = fs::read_to_string(members).ok()?;
    let is_ours = |member: &str| member.parse().is_ok_and(|id| ours.contains(&id));
    if !lists_both(&cgroup.join("cgroup.controllers")) || !members.lines().all(is_ours) {
        return None;
    }
    let aside = cgroup.join("crackbox");
    fs::create_dir_all(&aside).ok()?;
    for member in members.lines() {
        fs::write(aside.join("cgroup.procs"), member).ok()?;
    }
    fs::write(handed_down, "+memory +pids").ok()
}

/// Asks for what `systemd-run --scope -p Delegate=yes` would make. systemd removes it when its last process ends.
fn scope_from_systemd(process: u32) -> Option<PathBuf> {
    let name = format!("crackbox-{:016x}.scope", rand::random::<u64>());
    let mut busctl = Command::new(BUSCTL.into_iter().find(|path| Path::new(path).exists())?);
    // A bus's address can name a program to run, so none is inherited.
    busctl.env_clear();
    let user = rustix::process::geteuid();
    if !user.is_root() {
        busctl.arg("--user");
        busctl.env("XDG_RUNTIME_DIR", format!("/run/user/{}", user.as_raw()));
    }
    busctl
        .arg(format!("--timeout={}", SYSTEMD_TIMEOUT.as_secs()))
        .args(["call", "org.freedesktop.systemd1", "/org/freedesktop/systemd1"])
        .args(["org.freedesktop.systemd1.Manager", "StartTransientUnit"])
        .args(["ssa(sv)a(sa(sv))", &name, "fail", "4"])
        .args(["PIDs", "au", "1", &process.to_string()])
        .args(["Delegate", "b", "true"])
        // Its default would bound a run that asked for more, or only for a limit on memory.
        .args(["TasksMax", "t", &u64::MAX.to_string()])
        .args(["CollectMode", "s", "inactive-or-failed"])
        .arg("0")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    if !busctl.status().ok()?.success() {
        return None;
    }
    // The answer says only that the job is queued.
    let start = Instant::now();
    while start.elapsed() < SYSTEMD_TIMEOUT {
        let cgroup = cgroup_of(process)?;
        if cgroup.ends_with(&name) {
            return Some(cgroup);
        }
        std::thread::sleep(SYSTEMD_POLL);
    }
    None
}

fn cgroup_of(process: u32) -> Option<PathBuf> {
    let listing = fs::read_to_string(format!("/proc/{process}/cgroup")).ok()?;
    let path = listing.lines().find_map(|line| line.strip_prefix("0::/"))?;
    // Such a cgroup lies outside our cgroup namespace.
    (!path.starts_with("..")).then(|| Path::new(ROOT).join(path))
}

fn lists_both(file: &Path) -> bool {
    let listed = fs::read_to_string(file).unwrap_or_default();
    ["memory", "pids"]
        .into_iter()
        .all(|wanted| listed.split_whitespace().any(|name| name == wanted))
}
