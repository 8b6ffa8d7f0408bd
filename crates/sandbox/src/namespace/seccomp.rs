//! The system calls that reach past the namespaces, and those that the gateway must see before they go on.

use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};

use serde::{Deserialize, Serialize};

use crate::sys;

/// The x32 ABI passes for x86-64, with this bit in its numbers and a number of its own for `ioctl`.
const X32: i64 = 0x4000_0000;
const X32_IOCTL: i64 = X32 | 514;
/// Newer architectures have only the calls that take a folder.
#[cfg(target_arch = "x86_64")]
const PLAIN_RENAMES: [i64; 1] = [libc::SYS_rename];
#[cfg(target_arch = "x86_64")]
const PLAIN_REMOVALS: [i64; 2] = [libc::SYS_unlink, libc::SYS_rmdir];
#[cfg(not(target_arch = "x86_64"))]
const PLAIN_RENAMES: [i64; 0] = [];
#[cfg(not(target_arch = "x86_64"))]
const PLAIN_REMOVALS: [i64; 0] = [];
const PAGE_SIZE: usize = 4096;

pub(super) enum Call {
    /// It is bound for this port of the gateway.
    DialsPort(u16),
    ConnectsByPath,
    MayShedMounts,
    Moves(Move),
    Other,
}

/// A rename, or a removal.
pub(super) struct Move {
    pub(super) process: u32,
    pub(super) from: Operand,
    pub(super) to: Option<Operand>,
    pub(super) is_rename: bool,
    /// Whether it has no flag that changes what a rename does.
    pub(super) is_plain: bool,
    pub(super) swaps: bool,
}

pub(super) struct Operand {
    /// The caller's descriptor that a relative path starts from.
    pub(super) folder: i32,
    pub(super) path: PathBuf,
}

/// Which calls that move files are held. Each then takes some microseconds longer.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum HeldMoves {
    None,
    Renames,
    RenamesAndRemovals,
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
pub(super) fn watch_calls(moves: HeldMoves) -> Result<OwnedFd> {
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
    if moves != HeldMoves::None {
        let renames = [libc::SYS_renameat, libc::SYS_renameat2]
            .into_iter()
            .chain(PLAIN_RENAMES);
        rules.extend(renames.map(|number| (number, vec![])));
    }
    if moves == HeldMoves::RenamesAndRemovals {
        let removals = [libc::SYS_unlinkat].into_iter().chain(PLAIN_REMOVALS);
        rules.extend(removals.map(|number| (number, vec![])));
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
    let [first, second, third, fourth, flags, _] = call.data.args;
    let here = libc::AT_FDCWD as u64;
    let (from, to, flags) = match i64::from(call.data.nr) & !X32 {
        libc::SYS_connect => return understand_connect(call),
        libc::SYS_renameat2 => ((first, second), Some((third, fourth)), flags as u32),
        libc::SYS_renameat => ((first, second), Some((third, fourth)), 0),
        libc::SYS_unlinkat => ((first, second), None, 0),
        number if PLAIN_RENAMES.contains(&number) => ((here, first), Some((here, second)), 0),
        number if PLAIN_REMOVALS.contains(&number) => ((here, first), None, 0),
        _ => return Call::MayShedMounts,
    };
    let operand = |(folder, pointer): (u64, u64)| {
        let path = path_at(call.pid, pointer as usize).filter(|path| path.file_name().is_some())?;
        let folder = folder as i32;
        Some(Operand { folder, path })
    };
    let Some(from) = operand(from) else { return Call::Other };
    Call::Moves(Move {
        process: call.pid,
        from,
        to: to.and_then(operand),
        is_rename: to.is_some(),
        is_plain: flags == 0,
        swaps: flags == libc::RENAME_EXCHANGE,
    })
}

/// The page after the one that it starts in may not exist, so that is read apart.
fn path_at(process: u32, pointer: usize) -> Option<PathBuf> {
    let mut bytes = [0; PAGE_SIZE];
    let in_first_page = PAGE_SIZE - pointer % PAGE_SIZE;
    let pieces = [
        (pointer, in_first_page),
        (pointer.checked_add(in_first_page)?, PAGE_SIZE - in_first_page),
    ];
    let pieces = pieces.map(|(base, len)| RemoteIoVec { base, len });
    let length = process_vm_readv(
        Pid::from_raw(process as i32),
        &mut [IoSliceMut::new(&mut bytes)],
        &pieces,
    )
    .ok()?;
    let end = memchr::memchr(0, &bytes[..length])?;
    Some(std::ffi::OsStr::from_bytes(&bytes[..end]).into())
}

fn understand_connect(call: &libc::seccomp_notif) -> Call {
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
