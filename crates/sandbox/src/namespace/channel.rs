//! Small messages between the sandbox's processes, each with at most one descriptor.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::limits::Reached;

/// It has room for three paths of any length, with every byte escaped.
const MAX_MESSAGE: usize = 48 * 1024;

pub(super) struct Channel(OwnedFd);

/// What the supervisor asks of the gateway and of init.
#[derive(Serialize, Deserialize)]
pub(super) enum Order {
    /// It comes with a file that holds the `Blueprint`.
    Start {
        foreground: bool,
    },
    /// It follows `Start`, with the gateway's end of a channel to the watcher.
    Watcher,
    Signal {
        number: i32,
        whole_group: bool,
    },
    /// Continue the command, after giving it the terminal if `foreground`.
    Resume {
        foreground: bool,
    },
}

/// What the gateway and init tell the supervisor.
#[derive(Serialize, Deserialize)]
pub(super) enum Report {
    /// It comes with a socket for the supervisor to serve.
    Socket(Role),
    /// It comes with the folder of drafts.
    Drafts,
    /// It comes with the folder of the next file that the command may save.
    Savable,
    /// It comes with a channel on which init gives out sockets of the command's network.
    SocketMaker,
    /// The command's system calls cannot be held, since another program watches them.
    Unwatched,
    /// It comes ahead of the report of how the command ended.
    Reached(Reached),
    Stopped(i32),
    Exited(u8),
    Killed(i32),
    /// The command did not start.
    Failed {
        status: u8,
        why: String,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Role {
    /// Listens on one port of every address behind the gateway.
    Gateway,
    /// Listens on the sandbox's own loopback.
    Loopback,
    Dns,
    /// Gets a copy of each TCP SYN that reaches the gateway.
    SynWatch,
}

impl Channel {
    pub(super) fn pair() -> io::Result<(Self, Self)> {
        let (near, far) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(near), Self(far)))
    }

    pub(super) fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_all(message, &[])
    }

    pub(super) fn send_with(&self, message: &impl Serialize, descriptor: impl AsFd) -> io::Result<()> {
        self.send_all(message, &[descriptor.as_fd()])
    }

    /// Whether `receive` would return at once.
    pub(super) fn has_message(&self) -> bool {
        let mut polled = [rustix::event::PollFd::new(&self.0, rustix::event::PollFlags::IN)];
        retry_on_intr(|| rustix::event::poll(&mut polled, Some(&Default::default()))).is_ok_and(|ready| ready > 0)
    }

    /// `None` once the other end has closed.
    pub(super) fn receive<T: DeserializeOwned>(&self) -> io::Result<Option<(T, Option<OwnedFd>)>> {
        let mut bytes = vec![0; MAX_MESSAGE];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut receive = || {
            recvmsg(
                &self.0,
                &mut [IoSliceMut::new(&mut bytes)],
                &mut control,
                RecvFlags::CMSG_CLOEXEC,
            )
        };
        let length = match retry_on_intr(&mut receive) {
            // The peer left with an order unread. That is reported once, ahead of what it had sent.
            Err(Errno::CONNRESET) => retry_on_intr(receive)?.bytes,
            received => received?.bytes,
        };
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        if length == 0 {
            return Ok(None);
        }
        Ok(Some((serde_json::from_slice(&bytes[..length])?, descriptor)))
    }

    fn send_all(&self, message: &impl Serialize, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() {
            control.push(SendAncillaryMessage::ScmRights(descriptors));
        }
        retry_on_intr(|| sendmsg(&self.0, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL))?;
        Ok(())
    }
}

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Waits until some of `sources` can be read or have closed, and says which.
pub(super) fn ready<const N: usize>(sources: [BorrowedFd<'_>; N]) -> io::Result<[bool; N]> {
    ready_within(sources, None)
}

/// As [`ready`], but gives up after `patience`.
pub(super) fn ready_within<const N: usize>(
    sources: [BorrowedFd<'_>; N],
    patience: Option<Duration>,
) -> io::Result<[bool; N]> {
    let patience = patience.and_then(|time| rustix::event::Timespec::try_from(time).ok());
    let mut polled =
        sources.map(|source| rustix::event::PollFd::from_borrowed_fd(source, rustix::event::PollFlags::IN));
    retry_on_intr(|| rustix::event::poll(&mut polled, patience.as_ref()))?;
    Ok(polled.map(|source| !source.revents().is_empty()))
}
