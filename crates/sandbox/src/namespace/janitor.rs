//! A process that outlives a crash of crackbox, to put a protected folder in order.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::changes::{Hold, settle_after_crash};

/// The first argument that makes this executable the janitor. The second is the run's folder.
pub(super) const ARGUMENT: &str = "--as-sandbox-janitor";
/// The kernel kills the sandbox when crackbox dies, and needs a moment for it.
const DYING_TIME: Duration = Duration::from_millis(50);

/// It is dismissed when this is dropped.
pub(super) struct Janitor(Child);

impl Janitor {
    /// Its input closes when we die, and its output is the run's lock.
    pub(super) fn start(hold: &Hold) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("crackbox").arg(ARGUMENT).arg(hold.folder()?);
        command.env_clear().current_dir("/").process_group(0);
        command
            .stdin(Stdio::piped())
            .stdout(hold.share_lock()?)
            .stderr(Stdio::null());
        Ok(Self(
            command.spawn().context("cannot start the sandbox; is /proc mounted?")?,
        ))
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(super) fn wait_and_tidy(run: &Path) -> Result<()> {
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    std::thread::sleep(DYING_TIME);
    settle_after_crash(run)
}
