//! The system calls that reach past the namespaces, and those that the gateway must see before they go on.

use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use anyhow::Result;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};

use crate::sys;

/// The x32 ABI passes for x86-64, with this bit in its numbers and a number of its own for `ioctl`.
const X32: i64 = 0x4000_0000;
const X32_IOCTL: i64 = X32 | 514;

pub(super) enum Call {
    /// It is bound for this port of the gateway.
    DialsPort(u16),
    ConnectsByPath,
    MayShedMounts,
    Other,
}

/// A program of another architecture, such as 32-bit x86, is killed: these numbers would not hold for it.
pub(super) fn deny_ways_out() -> Result<()> {
    let equals = |index, value| {
        SeccompRule::new(vec![SeccompCondition::new(
            index,
            SeccompCmpArgLen::Dword,
            SeccompCmpOp::Eq,
            value,
        )?])
    };
    // These type into the terminal, and so into the shell that reads it next.
    let typing = vec![equals(1, libc::TIOCSTI as _)?, equals(1, libc::TIOCLINUX as _)?];
    let mut rules = BTreeMap::from([
        (libc::SYS_ioctl, typing.clone()),
        // No namespace covers the way to a hypervisor.
        (libc::SYS_socket, vec![equals(0, libc::AF_VSOCK as _)?]),
        // The session's keyring is shared with the caller.
        (libc::SYS_keyctl, vec![]),
        (libc::SYS_add_key, vec![]),
        (libc::SYS_request_key, vec![]),
        // It makes system calls that this filter would not see.
        (libc::SYS_io_uring_setup, vec![]),
    ]);
    if cfg!(target_arch = "x86_64") {
        rules.extend(rules.clone().into_iter().map(|(number, rules)| (number | X32, rules)));
        rules.insert(X32_IOCTL, typing);
    }
    Ok(seccompiler::apply_filter(&compile(
        rules,
        SeccompAction::Errno(libc::EPERM as u32),
    )?)?)
}

/// `clone3` can start a child in any cgroup of the user's, even through a read-only mount. Its arguments are out of a
/// filter's sight, so it is made to look absent, and programs fall back on `clone`.
pub(super) fn deny_choice_of_cgroup() -> Result<()> {
    let mut rules = BTreeMap::from([(libc::SYS_clone3, vec![])]);
    if cfg!(target_arch = "x86_64") {
        rules.insert(libc::SYS_clone3 | X32, vec![]);
    }
    let filter = compile(rules, SeccompAction::Errno(libc::ENOSYS as u32))?;
    Ok(seccompiler::apply_filter(&filter)?)
}

/// Holds some calls until [`sys::observe_call`] has seen them. None is refused.
pub(super) fn watch_calls() -> Result<OwnedFd> {
    // With any but the first, a nested namespace can rid itself of the view's mounts.
    let held = [
        libc::SYS_connect,
        libc::SYS_umount2,
        libc::SYS_pivot_root,
        libc::SYS_setns,
    ];
    let mut rules = BTreeMap::from(held.map(|number| (number, vec![])));
    if cfg!(target_arch = "x86_64") {
        rules.extend(held.map(|number| (number | X32, vec![])));
    }
    // seccompiler has no action for this, so another stands in.
    let mut program = compile(rules, SeccompAction::Trace(0))?;
    for step in program.iter_mut().filter(|step| step.k == libc::SECCOMP_RET_TRACE) {
        step.k = libc::SECCOMP_RET_USER_NOTIF;
    }
    Ok(sys::install_notifying_filter(&program)?)
}

/// What a held call is about to do. The command can change its arguments after this, so nothing may rest on it alone.
pub(super) fn understand(call: &libc::seccomp_notif) -> Call {
    if i64::from(call.data.nr) & !X32 != libc::SYS_connect {
        return Call::MayShedMounts;
    }
    let [_, pointer, length, ..] = call.data.args;
    let mut address = [0; size_of::<libc::sockaddr_in6>()];
    let remote = RemoteIoVec {
        base: pointer as usize,
        len: address.len().min(length as u32 as usize),
    };
    if process_vm_readv(
        Pid::from_raw(call.pid as i32),
        &mut [IoSliceMut::new(&mut address)],
        &[remote],
    )
    .is_err()
    {
        return Call::ConnectsByPath;
    }
    let ip = match i32::from(u16::from_ne_bytes([address[0], address[1]])) {
        libc::AF_INET => address[4..].first_chunk::<4>().map(|octets| IpAddr::from(*octets)),
        libc::AF_INET6 => address[8..]
            .first_chunk::<16>()
            .map(|octets| IpAddr::from(*octets).to_canonical()),
        // An abstract name starts with zero. The C library tries nscd at each look-up, in the sandbox's own /run.
        libc::AF_UNIX if address[2] != 0 && !address[2..].starts_with(b"/var/run/nscd/socket\0") => {
            return Call::ConnectsByPath;
        }
        _ => None,
    };
    let port = u16::from_be_bytes([address[2], address[3]]);
    match ip {
        Some(ip) if port != 0 && !ip.is_loopback() => Call::DialsPort(port),
        _ => Call::Other,
    }
}

fn compile(rules: BTreeMap<i64, Vec<SeccompRule>>, on_match: SeccompAction) -> Result<BpfProgram> {
    let architecture = std::env::consts::ARCH.try_into()?;
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, on_match, architecture)?;
    Ok(filter.try_into()?)
}
