//! The system calls that have no safe wrapper. All of the project's `unsafe` is here.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::SigSet;
use nix::unistd::ForkResult;
use rustix::mount::MountAttrFlags;

/// From `linux/seccomp.h`.
const SECCOMP_IOCTL_NOTIF_SET_FLAGS: u32 = 0x4008_2104;
const SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP: libc::c_ulong = 1;

fn checked(result: impl Into<i64>) -> io::Result<i64> {
    match result.into() {
        ..0 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// Takes the descriptor that the supervisor left open, and closes every other above standard error.
/// To be called first thing in the gateway, before anything owns a descriptor.
pub(crate) fn keep_only(descriptor: RawFd) -> io::Result<OwnedFd> {
    if descriptor <= 2 {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    // SAFETY: nothing in a process this young owns a descriptor, and `fcntl` proves that ours is open.
    unsafe {
        checked(libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC))?;
        if descriptor > 3 {
            checked(libc::syscall(libc::SYS_close_range, 3, descriptor - 1, 0))?;
        }
        checked(libc::syscall(libc::SYS_close_range, descriptor + 1, u32::MAX, 0))?;
        Ok(OwnedFd::from_raw_fd(descriptor))
    }
}

/// For the gateway alone, which has one thread: the kernel would not have given it a user namespace otherwise.
pub(crate) fn fork() -> io::Result<ForkResult> {
    // SAFETY: with no other thread, no lock is held and the child may do anything.
    Ok(unsafe { nix::unistd::fork() }?)
}

/// Adds `flags` to the mount at `path` under `base`, or to `base` itself if `path` is empty.
pub(crate) fn restrict_mount(base: BorrowedFd<'_>, path: &CStr, flags: MountAttrFlags, deep: bool) -> io::Result<()> {
    // `struct mount_attr`: flags to set, flags to clear, propagation, user namespace.
    let attributes = [u64::from(flags.bits()), 0, 0, 0];
    let how = libc::AT_EMPTY_PATH | if deep { libc::AT_RECURSIVE } else { 0 };
    let base = base.as_raw_fd();
    let size = size_of_val(&attributes);
    // SAFETY: both pointers are valid for the call, which only reads them.
    checked(unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            base,
            path.as_ptr(),
            how,
            attributes.as_ptr(),
            size,
        )
    })?;
    Ok(())
}

/// Makes `command` start as a shell's job does: leading a process group, with no signal blocked, and in the
/// foreground of `terminal` if there is one.
pub(crate) fn start_as_job(command: &mut Command, terminal: Option<OwnedFd>) {
    let prepare = move || {
        rustix::process::setpgid(None, None)?;
        if let Some(terminal) = &terminal {
            let _ = rustix::termios::tcsetpgrp(terminal, rustix::process::getpid());
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: the closure makes only system calls, which are safe between fork and exec.
    unsafe { command.pre_exec(prepare) };
}

/// Makes `command` join a cgroup as it starts. `entrance` is that one's `cgroup.procs`.
pub(crate) fn start_in_cgroup(command: &mut Command, entrance: std::fs::File) {
    let join = move || Ok(rustix::io::write(&entrance, b"0").map(drop)?);
    // SAFETY: the closure makes only a system call, which is safe between fork and exec.
    unsafe { command.pre_exec(join) };
}

/// Makes `command` start with RLIMIT_NPROC no higher than `count`, and unable to raise it.
pub(crate) fn start_with_process_limit(command: &mut Command, count: u64) {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nproc);
    for value in [&mut limit.current, &mut limit.maximum] {
        *value = Some(value.map_or(count, |present| present.min(count)));
    }
    // SAFETY: the closure makes only a system call, which is safe between fork and exec.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nproc, limit)?)) };
}

pub(crate) fn restore_default_action(signal: i32) {
    // SAFETY: the default action runs none of our code.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

/// Installs a seccomp filter, and returns the descriptor on which its notifications arrive.
pub(crate) fn install_notifying_filter(filter: &[seccompiler::sock_filter]) -> io::Result<OwnedFd> {
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_ptr().cast_mut().cast(),
    };
    let install = |flags: libc::c_ulong| {
        let flags = flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
        // SAFETY: the two `sock_filter` types have the kernel's layout, and the kernel only copies the program.
        checked(unsafe {
            libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                flags,
                &raw const program,
            )
        })
    };
    // The first flag, from Linux 5.19, keeps signals from interrupting a call that is being looked at.
    let descriptor = install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV).or_else(|_| install(0))?;
    // From Linux 6.6, this has the caller and the listener take turns on one core, which is several times as quick.
    // SAFETY: the request takes only a number, and the kernel has just made this descriptor for us.
    unsafe {
        libc::ioctl(
            descriptor as RawFd,
            SECCOMP_IOCTL_NOTIF_SET_FLAGS as _,
            SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP,
        );
        Ok(OwnedFd::from_raw_fd(descriptor as RawFd))
    }
}

/// Shows the next held system call to `look`, which returns whether it has carried the call out. If not, the call goes on.
pub(crate) fn observe_call(
    listener: BorrowedFd<'_>,
    look: impl FnOnce(&libc::seccomp_notif) -> bool,
) -> io::Result<()> {
    // SAFETY: all zeroes is a valid `seccomp_notif`, and the kernel demands it.
    let mut call: libc::seccomp_notif = unsafe { std::mem::zeroed() };
    // SAFETY: this request writes one `seccomp_notif`.
    checked(unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call) })?;
    let is_done = look(&call);
    let flags = if is_done {
        0
    } else {
        libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32
    };
    let mut reply = libc::seccomp_notif_resp {
        id: call.id,
        val: 0,
        error: 0,
        flags,
    };
    // SAFETY: this request reads one `seccomp_notif_resp`.
    checked(unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut reply) })?;
    Ok(())
}

/// Whether any process has the file open for writing. Where the file system cannot tell, it says no.
pub(crate) fn is_open_for_writing(file: &std::fs::File) -> bool {
    /// From `asm-generic/fcntl.h`.
    const F_SETSIG: i32 = 10;
    let descriptor = file.as_raw_fd();
    // SAFETY: these requests take only numbers. The kernel refuses a read lease while there is a writer. Should one come
    // in the moment that we hold it, we are sent SIGURG, which is ignored.
    unsafe {
        libc::fcntl(descriptor, F_SETSIG, libc::SIGURG);
        let leased = checked(libc::fcntl(descriptor, libc::F_SETLEASE, libc::F_RDLCK));
        libc::fcntl(descriptor, libc::F_SETLEASE, libc::F_UNLCK);
        leased.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

/// Has `command` start with no signal blocked, and unless it `has_terminal`, in a session of its own.
pub(crate) fn start_outside(command: &mut Command, has_terminal: bool) {
    let prepare = move || {
        if !has_terminal {
            rustix::process::setsid()?;
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: both are plain system calls, which take no lock and allocate nothing.
    unsafe { command.pre_exec(prepare) };
}
