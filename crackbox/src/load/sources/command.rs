//! Runs a command of the user's outside the sandbox, for the credential that it prints.

use std::io::{self, IsTerminal, PipeReader, Read};
use std::process::{Child, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crackbox_relay::text_file;
use rustix::process::{Pid, Signal, kill_process_group};
use zeroize::Zeroizing;

use crate::load::opener::Opener;
use crate::secret::{SecretValue, SourceError};

/// Time enough to touch a key or a fingerprint reader, while requests wait.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// Time enough to type a password.
const TIME_LIMIT_AT_TERMINAL: Duration = Duration::from_secs(120);
const MAX_OUTPUT: usize = 64 * 1024;
const POLL: Duration = Duration::from_millis(2);
/// What a shell exits with when it finds no such program.
const NOT_FOUND: i32 = 127;

/// A line for the shell. Nothing that it prints reaches an error or a log, and nor does the line.
pub struct OutsideCommand {
    line: String,
    opener: Arc<dyn Opener>,
    has_run: AtomicBool,
}

impl OutsideCommand {
    /// The caller must have the line from the user, and never from a project's file.
    pub fn new(line: &str, opener: &Arc<dyn Opener>) -> Self {
        Self {
            line: line.into(),
            opener: opener.clone(),
            has_run: AtomicBool::new(false),
        }
    }

    /// What it prints, which may be several lines. Only its first run may use the terminal, since the sandbox then has it.
    pub fn run(&self) -> Result<SecretValue, SourceError> {
        let is_first = !self.has_run.swap(true, Ordering::Relaxed);
        let has_terminal = is_first && io::stdin().is_terminal() && io::stderr().is_terminal();
        let (mut child, pipe) = self
            .start(has_terminal)
            .map_err(|error| SourceError::new(format!("its command was not run: {error:#}")))?;
        let time_limit = if has_terminal {
            TIME_LIMIT_AT_TERMINAL
        } else {
            TIME_LIMIT
        };
        let mut output = Zeroizing::new(Vec::with_capacity(MAX_OUTPUT + 1));
        let fault = match wait(&mut child, pipe, &mut output, time_limit) {
            Ok(status) if status.success() => match text_file::decode(&output).map(Zeroizing::new) {
                Some(text) => return Ok(SecretValue::new(&text)),
                None => "printed what is not text".into(),
            },
            Ok(status) if status.code() == Some(NOT_FOUND) => {
                "was not found; folders that a sandbox can write are left out of its PATH".into()
            }
            Ok(status) => format!("failed ({status}); run it yourself to see why"),
            Err(error) => {
                if !has_terminal {
                    let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
                }
                let _ = child.kill();
                let _ = child.wait();
                error.to_string()
            }
        };
        Err(SourceError::new(format!("its command {fault}")))
    }

    fn start(&self, has_terminal: bool) -> anyhow::Result<(Child, PipeReader)> {
        let mut command = self.opener.command_outside(&self.line, has_terminal)?;
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        command.stdout(writer);
        if !has_terminal {
            command.stdin(Stdio::null()).stderr(Stdio::null());
        }
        Ok((command.spawn()?, reader))
    }
}

/// It waits for the command and not for the end of the pipe, which a daemon that the command started may hold open.
fn wait(child: &mut Child, pipe: PipeReader, output: &mut Vec<u8>, time_limit: Duration) -> io::Result<ExitStatus> {
    let start = Instant::now();
    let mut pipe = pipe.take(MAX_OUTPUT as u64 + 1);
    loop {
        let status = child.try_wait()?;
        if let Err(error) = pipe.read_to_end(output)
            && error.kind() != io::ErrorKind::WouldBlock
        {
            return Err(error);
        }
        if output.len() > MAX_OUTPUT {
            return Err(io::Error::other("printed more than 64 KiB"));
        }
        if let Some(status) = status {
            return Ok(status);
        }
        if start.elapsed() > time_limit {
            let seconds = time_limit.as_secs();
            return Err(io::Error::other(format!("did not finish in {seconds} seconds")));
        }
        std::thread::sleep(POLL);
    }
}
