//! The outside of the sandbox: starts the gateway, gives its sockets to the proxy, and waits for the command.

use std::collections::HashSet;
use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use anyhow::{Context, Result, bail, ensure};

use rustix::fs::{FileType, MemfdFlags, fstat, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};

use super::blueprint::Blueprint;
use super::channel::{Channel, Order, Report, Role, ready};
use super::job::Job;
use super::local_proxy::{Dialled, LocalProxy};
use super::publisher::Publisher;
use super::saving::Saving;
use super::{gateway, network};
use crate::ending::Ending;
use crate::notice::{Notice, Tell};

/// Attempts read from the watch before signals and reports get their turn.
const SYN_BATCH: usize = 256;

pub(super) struct Supervisor {
    gateway: Child,
    channel: Channel,
    job: Job,
    syn_watch: Option<File>,
    drafts: Option<OwnedFd>,
    ports: HashSet<u16>,
    pub(super) publisher: Publisher,
    pub(super) saving: Saving,
}

impl Supervisor {
    pub(super) fn start() -> Result<Self> {
        for stream in [
            std::io::stdin().as_fd(),
            std::io::stdout().as_fd(),
            std::io::stderr().as_fd(),
        ] {
            let is_folder = FileType::from_raw_mode(fstat(stream)?.st_mode).is_dir();
            ensure!(
                !is_folder,
                "a standard stream is a folder, which would lead out of the sandbox; redirect a file"
            );
        }
        let job = Job::new()?;
        let (channel, far) = Channel::pair()?;
        fcntl_setfd(&far, FdFlags::empty())?;
        let gateway = Command::new("/proc/self/exe")
            .arg0("crackbox")
            .args([gateway::ARGUMENT, &far.as_fd().as_raw_fd().to_string()])
            .env_clear()
            .process_group(0)
            .spawn()
            .context("cannot start the sandbox; is /proc mounted?")?;

        Ok(Self {
            gateway,
            channel,
            job,
            syn_watch: None,
            drafts: None,
            ports: HashSet::new(),
            publisher: Publisher::default(),
            saving: Saving::default(),
        })
    }

    pub(super) fn gateway_id(&self) -> u32 {
        self.gateway.id()
    }

    /// Returns when the command has ended and nothing is left inside.
    pub(super) fn run(
        &mut self,
        blueprint: &Blueprint,
        watcher: Channel,
        proxy: &dyn LocalProxy,
        tell: Tell<'_>,
    ) -> Result<Ending> {
        let mut file = File::from(memfd_create("blueprint", MemfdFlags::CLOEXEC)?);
        file.write_all(&serde_json::to_vec(blueprint)?)?;
        self.channel
            .send_with(&self.job.start(), file)
            .context("the sandbox did not start; it needs Linux 5.12")?;
        // If the gateway has failed already, its report is still to be read.
        let _ = self.channel.send_with(&Order::Watcher, watcher);
        let ending = self.attend(blueprint, proxy, tell)?;
        self.gateway.wait()?;
        self.judge_attempts(proxy);
        Ok(ending)
    }

    /// Makes sure that the sandbox is gone, and gives the terminal back. Returns the folder of its drafts, if it had any.
    pub(super) fn end(mut self) -> Option<OwnedFd> {
        self.drafts.take()
    }

    fn attend(&mut self, blueprint: &Blueprint, proxy: &dyn LocalProxy, tell: Tell<'_>) -> Result<Ending> {
        loop {
            let watch = self.syn_watch.as_ref().map_or(self.channel.as_fd(), AsFd::as_fd);
            let [has_report, has_signal, _] = ready([self.channel.as_fd(), self.job.signals.as_fd(), watch])?;
            let mut order = None;
            // Reports come first, since a port's listener must be known ahead of the attempt that it was opened for.
            if has_report {
                match self.channel.receive()?.context("the sandbox was killed from outside")? {
                    (Report::Socket(role), Some(socket)) => self.attach(role, socket, blueprint, proxy)?,
                    (Report::SocketMaker, Some(init)) => self.publisher.serve(init.into())?,
                    (Report::Savable, Some(folder)) => self.saving.follow(folder)?,
                    (Report::Socket(_) | Report::SocketMaker | Report::Savable, None) => {
                        bail!("too many open files; raise `ulimit -n`")
                    }
                    (Report::Reached(limit), _) => tell(limit.notice()),
                    (Report::Unwatched, _) => self.do_without_listener(blueprint, tell),
                    (Report::Drafts, folder) => self.drafts = folder,
                    (Report::Stopped(signal), _) => order = self.job.on_stop(signal)?,
                    (Report::Exited(status), _) => return Ok(Ending::Exited(status)),
                    (Report::Killed(signal), _) => return Ok(self.job.killed(signal)),
                    (Report::Failed { status, why }, _) => {
                        tell(Notice::Problem(why));
                        return Ok(Ending::Exited(status));
                    }
                }
            } else if has_signal {
                order = self.job.on_signal()?;
            } else {
                self.judge_attempts(proxy);
            }
            if let Some(order) = order {
                // If init has gone, its last report is still to be read.
                let _ = self.channel.send(&order);
            }
        }
    }

    fn do_without_listener(&mut self, blueprint: &Blueprint, tell: Tell<'_>) {
        let mut effects = Vec::new();
        if blueprint.network.any_port {
            // The gateway opens the port of each attempt, and the connection is judged when it arrives there.
            self.syn_watch = None;
            effects.push("the first connection to a port that no rule names takes a second");
        }
        if !blueprint.layout.protected.is_empty() {
            effects.push(
                "a protected file cannot be renamed over or removed (\"resource busy\"), which `git config` needs",
            );
        }
        if !blueprint.layout.held.is_empty() {
            effects.push("an existing folder cannot be renamed in one call (\"cross-device link\"), though `mv` copes");
        }
        if !effects.is_empty() {
            tell(Notice::Remark(format!(
                "an outer sandbox or WSL2's mirrored networking holds the seccomp listener, so {}",
                effects.join(", and ")
            )));
        }
    }

    fn attach(&mut self, role: Role, socket: OwnedFd, blueprint: &Blueprint, proxy: &dyn LocalProxy) -> Result<()> {
        match role {
            Role::Dns => proxy.serve_dns(socket.into())?,
            Role::SynWatch => self.syn_watch = Some(socket.into()),
            Role::Gateway => {
                let listener = TcpListener::from(socket);
                self.ports.insert(listener.local_addr()?.port());
                proxy.serve(listener, Box::new(Dialled::behind_gateway))?;
            }
            Role::Loopback => {
                let listener = TcpListener::from(socket);
                let target = blueprint.network.loopback_target(listener.local_addr()?);
                let target = target.context("an unasked-for listener")?;
                proxy.serve(listener, Box::new(move |_| Dialled::Origin(target.clone())))?;
            }
        }
        Ok(())
    }

    /// Records the connections that found no listener.
    fn judge_attempts(&self, proxy: &dyn LocalProxy) {
        let Some(mut watch) = self.syn_watch.as_ref() else {
            return;
        };
        let mut packet = [0; 64];
        for _ in 0..SYN_BATCH {
            let Ok(length) = watch.read(&mut packet) else { return };
            if let Some(dialled) = network::syn_destination(&packet[..length])
                && !self.ports.contains(&dialled.port())
            {
                proxy.judge_attempt(dialled);
            }
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let _ = self.gateway.kill();
        let _ = self.gateway.wait();
    }
}
