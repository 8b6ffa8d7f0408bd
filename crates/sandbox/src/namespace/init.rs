//! PID 1 of the sandbox. When it exits, the kernel kills everything else inside.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{self, SigSet};
use nix::sys::signalfd::SignalFd;
use rustix::process::{self, DumpableBehavior, Pid, Signal, WaitOptions};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::blueprint::Blueprint;
use super::channel::{Channel, Order, Report, ready_within};
use super::limiting::Warden;
use super::{drafts, mounts, publisher, seccomp};
use crate::limits::TIMED_OUT;
use crate::sys;
use crate::view::Mount;

const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;
/// What a shell gives for a command that SIGKILL ended.
const KILLED: u8 = 137;

pub(super) fn run(
    blueprint: Blueprint,
    network: File,
    foreground: bool,
    supervisor: &Channel,
    gateway: Channel,
) -> Result<()> {
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    let mut warden = Warden::new(blueprint.limits, blueprint.cgroup.as_ref().map(Path::new))?;
    setns(network, CloneFlags::CLONE_NEWNET)?;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mounts::build(&blueprint.layout)?;
    warden.bound_folders(&blueprint.layout)?;
    gateway.send_with(&(), File::open("/proc/self/ns/mnt")?)?;
    if !blueprint.layout.drafts.is_empty() {
        supervisor.send_with(&Report::Drafts, File::open(drafts::FOLDER)?)?;
    }
    for (path, mount) in &blueprint.layout.entries {
        if let (Mount::Savable(_), Some(folder)) = (mount, Path::new(path).parent()) {
            supervisor.send_with(&Report::Savable, File::open(folder)?)?;
        }
    }
    give_up_privileges().context("cannot give up privileges")?;
    seccomp::deny_ways_out().context("cannot filter system calls")?;
    match seccomp::watch_calls(blueprint.layout.held_moves) {
        Ok(calls) => gateway.send_with(&(), calls)?,
        // Another program watches our calls already. The watcher then assumes the worst of the command.
        Err(_) => {
            supervisor.send(&Report::Unwatched)?;
            gateway.send(&())?;
            gateway.receive::<()>()?.context("the gateway has gone")?;
        }
    }

    // A background process may move the terminal's foreground only with SIGTTOU blocked.
    SigSet::from_iter([signal::SIGCHLD, signal::SIGTTOU]).thread_block()?;
    let children = SignalFd::with_flags(&signal::SIGCHLD.into(), nix::sys::signalfd::SfdFlags::SFD_CLOEXEC)?;
    let terminal = File::open("/dev/tty").ok();
    let (program, arguments) = blueprint.command.split_first().context("there is no command")?;
    let mut command = Command::new(program);
    command.args(arguments).env_clear().envs(blueprint.variables);
    let terminal_to_take = match &terminal {
        Some(terminal) if foreground => Some(terminal.try_clone()?.into()),
        _ => None,
    };
    sys::start_as_job(&mut command, terminal_to_take);
    let publisher = blueprint
        .publishes_ports
        .then(|| offer_sockets(supervisor))
        .transpose()?;
    warden.admit(&mut command)?;
    let mut report = match command.spawn() {
        Ok(child) => tend(
            Pid::from_child(&child),
            supervisor,
            &children,
            terminal.as_ref(),
            &mut warden,
            publisher,
        )?,
        Err(error) => not_started(Path::new(program), &error),
    };
    if warden.has_timed_out() {
        report = Report::Exited(TIMED_OUT);
    }
    let has_failed = matches!(report, Report::Exited(1..) | Report::Killed(_));
    for limit in warden.finish(has_failed) {
        supervisor.send(&Report::Reached(limit))?;
    }
    Ok(supervisor.send(&report)?)
}

/// Returns the channel on which the supervisor's publisher will ask for them.
fn offer_sockets(supervisor: &Channel) -> io::Result<Channel> {
    let (near, far) = Channel::pair()?;
    supervisor.send_with(&Report::SocketMaker, far)?;
    Ok(near)
}

/// With no capability left to gain, not even root can undo a mount.
fn give_up_privileges() -> io::Result<()> {
    for bit in 0..u64::BITS {
        match thread::remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
            Err(rustix::io::Errno::INVAL) => break,
            removed => removed?,
        }
    }
    let none = CapabilitySet::empty();
    thread::set_capabilities(
        None,
        CapabilitySets {
            effective: none,
            permitted: none,
            inheritable: none,
        },
    )?;
    thread::set_no_new_privs(true)?;
    // The command is the same user, and must not take over our channel to the supervisor.
    Ok(process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

/// Reaps orphans and carries out orders until the command ends, or passes a limit. A supervisor that has gone is an error.
fn tend(
    command: Pid,
    supervisor: &Channel,
    children: &SignalFd,
    terminal: Option<&File>,
    warden: &mut Warden,
    mut publisher: Option<Channel>,
) -> Result<Report> {
    loop {
        if warden.must_end_run().context("cannot keep its limits")? {
            return Ok(Report::Exited(KILLED));
        }
        let requests = publisher.as_ref().unwrap_or(supervisor).as_fd();
        let sources = [supervisor.as_fd(), children.as_fd(), requests];
        let [has_order, has_news, has_request] = ready_within(sources, Some(warden.patience()))?;
        if has_request {
            publisher = publisher.filter(publisher::make_socket);
        }
        if has_order {
            let (order, _) = supervisor.receive()?.context("the supervisor has gone")?;
            obey(order, command, terminal);
        }
        if !has_news {
            continue;
        }
        children.read_signal()?;
        while let Ok(Some((child, status))) = process::wait(WaitOptions::NOHANG | WaitOptions::UNTRACED) {
            if child != command {
                continue;
            }
            if let Some(code) = status.exit_status() {
                return Ok(Report::Exited(code as u8));
            }
            if let Some(signal) = status.terminating_signal() {
                return Ok(Report::Killed(signal));
            }
            if let Some(signal) = status.stopping_signal() {
                supervisor.send(&Report::Stopped(signal))?;
            }
        }
    }
}

fn obey(order: Order, command: Pid, terminal: Option<&File>) {
    let _ = match order {
        Order::Signal { number, whole_group } => match Signal::from_named_raw(number) {
            Some(signal) if whole_group => process::kill_process_group(command, signal),
            Some(signal) => process::kill_process(command, signal),
            None => Ok(()),
        },
        Order::Resume { foreground } => {
            if foreground && let Some(terminal) = terminal {
                let _ = rustix::termios::tcsetpgrp(terminal, command);
            }
            process::kill_process_group(command, Signal::CONT)
        }
        Order::Start { .. } | Order::Watcher => Ok(()),
    };
}

fn not_started(program: &Path, error: &io::Error) -> Report {
    let shown = program.display();
    match error.kind() {
        io::ErrorKind::NotFound if program.components().count() > 1 && program.exists() => Report::Failed {
            status: NOT_FOUND,
            why: format!("cannot run {shown}: its interpreter was not found"),
        },
        io::ErrorKind::NotFound => Report::Failed {
            status: NOT_FOUND,
            why: format!("{shown}: command not found"),
        },
        _ => Report::Failed {
            status: NOT_EXECUTABLE,
            why: format!("cannot run {shown}: {error}"),
        },
    }
}
