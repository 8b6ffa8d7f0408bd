//! What the gateway does while the command runs: opens the ports that it dials, and mounts for the watcher.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::channel::{Channel, ready};
use super::mending::{News, Request};
use super::moves::{Moves, Outcome};
use super::network::Network;
use super::remounter::Remounter;
use super::seccomp::{self, Call};
use crate::stored_path::StoredPath;
use crate::sys;

const NO_WAY_TO_OPEN_PORTS: &str = "a `:*` rule, stored rules, `learn`, and report and ask mode need a seccomp listener or \
    routing rules, and neither can be had here. Use --image, or under WSL2 set networkingMode=nat in .wslconfig";

pub(super) struct Attendant<'a> {
    pub(super) init: Pid,
    pub(super) network: Network,
    pub(super) opens_ports: bool,
    pub(super) supervisor: &'a Channel,
    pub(super) watcher: Channel,
    pub(super) remounter: Remounter,
    pub(super) moves: Moves,
    pub(super) has_told_of_shedding: bool,
}

impl Attendant<'_> {
    /// Returns when `init_alive` closes. `calls` gives the command's held system calls, if they can be watched.
    pub(super) fn attend(mut self, calls: Option<OwnedFd>, init_alive: &Channel) -> Result<()> {
        let mut attempts = None;
        if calls.is_none() {
            self.tell_of_shedding()?;
            if self.opens_ports {
                attempts = Some(self.network.watch_attempts().context(NO_WAY_TO_OPEN_PORTS)?);
            }
            // Init starts the command only now.
            init_alive.send(&())?;
        }
        loop {
            let source = match (&calls, &attempts) {
                (Some(calls), _) => calls.as_fd(),
                (_, Some(attempts)) => attempts.as_fd(),
                _ => init_alive.as_fd(),
            };
            match ready([init_alive.as_fd(), self.watcher.as_fd(), source])? {
                [true, ..] => return Ok(()),
                [_, true, _] => {
                    self.obey_watcher()?;
                }
                _ if let Some(attempts) = &attempts => self.network.open_attempted_port(attempts, self.supervisor),
                _ => {
                    let mut outcome = Ok(false);
                    // It fails if the caller has gone meanwhile.
                    let _ = sys::observe_call(source, |call| {
                        outcome = self.see(seccomp::understand(call));
                        matches!(outcome, Ok(true))
                    });
                    outcome?;
                }
            }
        }
    }

    /// Returns whether the call has been carried out.
    fn see(&mut self, call: Call) -> Result<bool> {
        match call {
            Call::DialsPort(port) if self.opens_ports => {
                // A port that cannot be opened refuses the connection.
                let _ = self.network.listen(port, self.supervisor);
            }
            Call::ConnectsByPath => {
                self.watcher.send(&News::HoldsConnect)?;
                while self.obey_watcher()? {}
            }
            Call::MayShedMounts => self.tell_of_shedding()?,
            Call::Moves(call) => match self.moves.prepare(&call, &mut self.remounter) {
                Outcome::Done => return Ok(true),
                Outcome::Proceeds(lifted) if lifted.is_empty() => self.moves.note_going_on(),
                Outcome::Proceeds(lifted) => {
                    self.watcher
                        .send(&News::HoldsMove(lifted.into_iter().map(StoredPath).collect()))?;
                    while self.obey_watcher()? {}
                    self.moves.note_going_on();
                }
            },
            _ => {}
        }
        Ok(false)
    }

    fn tell_of_shedding(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.has_told_of_shedding, true) {
            self.watcher.send(&News::MayShedMounts)?;
        }
        Ok(())
    }

    /// Returns whether a call that is held must stay so.
    fn obey_watcher(&mut self) -> Result<bool> {
        match self.watcher.receive()?.context("the watch on the files has ended")? {
            (Request::PutBack, covers) => {
                let outcome = covers
                    .context("too many open files")
                    .and_then(|file| self.remounter.put_back(file.into()));
                self.watcher
                    .send(&News::Outcome(outcome.map_err(|error| format!("{error:#}"))))?;
                Ok(true)
            }
            (Request::Lend { copy, now, path }, _) => {
                self.moves.note_lent(&path);
                let outcome = self.remounter.lend(&copy, &now);
                self.watcher
                    .send(&News::Outcome(outcome.map_err(|error| error.to_string())))?;
                Ok(true)
            }
            (Request::PauseCalls, _) => {
                self.moves.wait_for_the_last();
                self.watcher.send(&News::Outcome(Ok(())))?;
                while self.obey_watcher()? {}
                Ok(true)
            }
            (Request::Identify(path), _) => {
                self.watcher.send(&News::Identified(self.remounter.identify(&path)))?;
                Ok(true)
            }
            (Request::ReleaseCall | Request::ResumeCalls, _) => Ok(false),
            (Request::EndRun, _) => {
                kill(self.init, Signal::SIGKILL)?;
                Ok(false)
            }
        }
    }
}
