//! The conversation between the watcher, in the supervisor, and the gateway, which can mount in the sandbox.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use rustix::fs::{MemfdFlags, memfd_create};
use serde::{Deserialize, Serialize};

use super::channel::Channel;
use crate::changes::Lender;
use crate::spec::Secrets;
use crate::stored_path::StoredPath;
use crate::view::Mount;
use crate::watch::{Cover, Mender};

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// It comes with a file that holds the covers.
    PutBack,
    /// Mount `copy` at `now`, and know it by `path` from then on.
    Lend {
        copy: StoredPath,
        now: StoredPath,
        path: StoredPath,
    },
    Identify(StoredPath),
    /// Let no held call go on until the next of these.
    PauseCalls,
    ResumeCalls,
    ReleaseCall,
    EndRun,
}

#[derive(Serialize, Deserialize)]
pub(super) enum News {
    Outcome(Result<(), String>),
    /// It is sent before the call that could do so goes on, and at the start if such calls cannot be seen.
    MayShedMounts,
    HoldsConnect,
    HoldsMove(Vec<StoredPath>),
    /// The device and the number of what the command sees at the path that was asked about.
    Identified(Option<(u64, u64)>),
}

/// The watcher's end.
pub(super) struct GatewayMender {
    /// `None` once the gateway has gone, and the sandbox with it.
    channel: Option<Channel>,
    /// Mounts that stand in for the view's own, by their paths.
    substitutes: BTreeMap<PathBuf, Mount>,
    may_have_shed_mounts: bool,
    has_held_connect: bool,
    held_move: Option<Vec<PathBuf>>,
    identified: Option<(u64, u64)>,
    secrets: Arc<dyn Secrets>,
}

impl GatewayMender {
    pub(super) fn new(channel: Channel, substitutes: BTreeMap<PathBuf, Mount>, secrets: Arc<dyn Secrets>) -> Self {
        Self {
            channel: Some(channel),
            substitutes,
            may_have_shed_mounts: false,
            has_held_connect: false,
            held_move: None,
            identified: None,
            secrets,
        }
    }

    /// Waits for one piece of news. Returns the outcome of a request, if it is that or the gateway has gone.
    fn hear(&mut self) -> Option<Result<(), String>> {
        match self
            .channel
            .as_ref()
            .and_then(|channel| channel.receive().ok().flatten())
        {
            Some((News::Outcome(outcome), _)) => return Some(outcome),
            Some((News::MayShedMounts, _)) => self.may_have_shed_mounts = true,
            Some((News::HoldsConnect, _)) => self.has_held_connect = true,
            Some((News::HoldsMove(paths), _)) => self.held_move = Some(paths.into_iter().map(|path| path.0).collect()),
            Some((News::Identified(file), _)) => {
                self.identified = file;
                return Some(Ok(()));
            }
            None => {
                self.channel = None;
                return Some(Ok(()));
            }
        }
        None
    }

    fn wait_for_outcome(&mut self) -> Result<()> {
        loop {
            if let Some(outcome) = self.hear() {
                return outcome.map_err(|why| anyhow!(why));
            }
        }
    }

    fn hear_what_waits(&mut self) {
        while self.channel.as_ref().is_some_and(Channel::has_message) {
            self.hear();
        }
    }

    fn send(&self, request: &Request) {
        if let Some(channel) = &self.channel {
            let _ = channel.send(request);
        }
    }
}

impl Mender for GatewayMender {
    fn put_back(&mut self, covers: &[Cover]) -> Result<()> {
        let mut covers = covers.to_vec();
        for cover in &mut covers {
            if let Some(substitute) = self.substitutes.get(Path::new(&cover.path)) {
                cover.mount = substitute.clone();
            }
        }
        let mut file = File::from(memfd_create("covers", MemfdFlags::CLOEXEC)?);
        file.write_all(&serde_json::to_vec(&covers)?)?;
        let Some(channel) = &self.channel else { return Ok(()) };
        match channel.send_with(&Request::PutBack, file) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EPIPE | libc::ECONNRESET)) => return Ok(()),
            sent => sent?,
        }
        self.wait_for_outcome()
    }

    fn may_have_shed_mounts(&mut self) -> bool {
        self.hear_what_waits();
        self.may_have_shed_mounts
    }

    fn end_run(&mut self) {
        self.send(&Request::EndRun);
    }

    fn source(&self) -> Option<BorrowedFd<'_>> {
        self.channel.as_ref().map(AsFd::as_fd)
    }

    fn has_held_connect(&mut self) -> bool {
        self.hear_what_waits();
        self.has_held_connect
    }

    fn held_move(&mut self) -> Option<Vec<PathBuf>> {
        self.hear_what_waits();
        self.held_move.clone()
    }

    fn release_call(&mut self) {
        self.has_held_connect = false;
        self.held_move = None;
        self.send(&Request::ReleaseCall);
    }

    fn lender(&mut self) -> Option<&mut dyn Lender> {
        Some(self)
    }
}

impl Lender for GatewayMender {
    fn lend(&mut self, copy: &Path, now: &Path, path: &Path) -> Result<()> {
        self.send(&Request::Lend {
            copy: copy.into(),
            now: now.into(),
            path: path.into(),
        });
        self.wait_for_outcome()
    }

    fn pause_moves(&mut self) -> bool {
        self.send(&Request::PauseCalls);
        self.wait_for_outcome().is_ok() && self.held_move.is_none()
    }

    fn resume_moves(&mut self) {
        self.send(&Request::ResumeCalls);
    }

    fn sees(&mut self, path: &Path) -> Option<(u64, u64)> {
        self.send(&Request::Identify(path.into()));
        self.wait_for_outcome().ok()?;
        self.identified.take()
    }

    fn can_tell_the_hosts_doing(&mut self) -> bool {
        !self.may_have_shed_mounts()
    }

    fn has_secret(&self, content: &[u8]) -> bool {
        self.secrets.are_in(content)
    }
}
