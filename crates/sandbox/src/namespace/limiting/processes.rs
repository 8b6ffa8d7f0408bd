//! What the sandbox's processes use, as its own `/proc` tells init.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

/// Every process but init, at one moment.
pub(super) struct Processes(Vec<Process>);

struct Process {
    folder: PathBuf,
    threads: u64,
    /// A page that several processes have is counted in each.
    memory: Memory,
}

/// In bytes. Pages of files on a disk are left out, since the kernel can drop those.
#[derive(Clone, Copy, Default)]
struct Memory {
    private: u64,
    shared: u64,
    page_tables: u64,
}

impl Processes {
    pub(super) fn read() -> io::Result<Self> {
        let mut processes = Vec::new();
        for entry in fs::read_dir("/proc")? {
            let entry = entry?;
            let id: Option<u32> = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if id.is_none_or(|id| id == 1) {
                continue;
            }
            match Process::read(entry.path()) {
                Ok(process) => processes.push(process),
                // It has ended meanwhile.
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self(processes))
    }

    pub(super) fn threads(&self) -> u64 {
        self.0.iter().map(|process| process.threads).sum()
    }

    /// Whether they hold more than `limit` bytes, together with the `written` bytes of the private folders.
    pub(super) fn hold_more_than(&self, limit: u64, written: u64) -> bool {
        let at_most = total(self.0.iter().map(|process| process.memory), written);
        // The exact sum walks every page table, so it is taken only when it matters.
        at_most > limit && total(self.0.iter().map(Process::own_share), written) > limit
    }
}

impl Process {
    fn read(mut folder: PathBuf) -> io::Result<Self> {
        let mut status = read_text(&folder.join("status"))?;
        let threads = number(&status, "Threads:").unwrap_or(1);
        // Once the first thread has ended, only the others show the process's memory.
        if threads > 1
            && number(&status, "RssAnon:").is_none()
            && let Some(thread) = fs::read_dir(folder.join("task"))?.nth(1)
        {
            folder = thread?.path();
            status = read_text(&folder.join("status"))?;
        }
        let bytes = |label| number(&status, label).unwrap_or(0) * 1024;
        Ok(Self {
            folder,
            threads,
            memory: Memory {
                private: bytes("RssAnon:") + bytes("VmSwap:"),
                shared: bytes("RssShmem:"),
                page_tables: bytes("VmPTE:"),
            },
        })
    }

    /// Its memory, with each page divided among those that have it. A process that keeps this from us counts in full.
    fn own_share(&self) -> Memory {
        let shares = match read_text(&self.folder.join("smaps_rollup")) {
            Ok(shares) => shares,
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)) => return Memory::default(),
            Err(_) => return self.memory,
        };
        let bytes = |label| number(&shares, label).unwrap_or(0) * 1024;
        Memory {
            private: bytes("Pss_Anon:") + bytes("SwapPss:"),
            shared: bytes("Pss_Shmem:"),
            ..self.memory
        }
    }
}

/// Shared memory may be a mapped file of a private folder, so only the greater of the two counts.
fn total(memories: impl Iterator<Item = Memory>, written: u64) -> u64 {
    let mut private = 0;
    let mut shared = 0;
    for memory in memories {
        private += memory.private + memory.page_tables;
        shared += memory.shared;
    }
    private + written.max(shared)
}

/// A process's name may hold any bytes.
fn read_text(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}

fn number(text: &str, label: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}
