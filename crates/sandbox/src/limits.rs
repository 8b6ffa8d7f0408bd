//! How much of the machine a run may take, and the words for a limit that it reached.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::notice::Notice;

/// The exit status of a run whose time was up, as `timeout` gives it.
pub(crate) const TIMED_OUT: u8 = 124;
/// How long a command whose time is up has between SIGTERM and SIGKILL.
pub(crate) const GRACE: Duration = Duration::from_secs(5);

/// Each counts the command together with all that it starts.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Limits {
    /// In bytes.
    pub memory: Option<u64>,
    /// Processes and threads.
    pub pids: Option<u32>,
    pub timeout: Option<Duration>,
    /// The bytes in all the places that the command can write to and that end with the run.
    pub tmp_size: Option<u64>,
}

/// A limit that a run came up against, with its value.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reached {
    Memory(u64),
    Pids(u32),
    Timeout(Duration),
    TmpSize(u64),
}

impl Reached {
    /// It is a problem, and so is shown under `--quiet` too: the command's own errors seldom give the cause.
    pub(crate) fn notice(self) -> Notice {
        Notice::Problem(match self {
            Self::Memory(bytes) => format!(
                "the command reached its limit of {} of memory, and a process was killed (--memory)",
                size(bytes)
            ),
            Self::Pids(count) => format!("the command reached its limit of {count} processes and threads (--pids)"),
            Self::Timeout(time) => format!(
                "the command reached its limit of {} s, and was ended (--timeout)",
                time.as_secs()
            ),
            Self::TmpSize(bytes) => format!(
                "the command reached its limit of {} in /tmp and its other private folders (--tmp-size)",
                size(bytes)
            ),
        })
    }
}

fn size(bytes: u64) -> String {
    let (scale, unit) = match bytes {
        0..0x400 => (1, "bytes"),
        0x400..0x10_0000 => (1 << 10, "KiB"),
        0x10_0000..0x4000_0000 => (1 << 20, "MiB"),
        _ => (1 << 30, "GiB"),
    };
    let number = format!("{:.1}", bytes as f64 / f64::from(scale));
    format!("{} {unit}", number.trim_end_matches(".0"))
}
