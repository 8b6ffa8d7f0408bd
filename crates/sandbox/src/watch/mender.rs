//! What the watcher needs of a back end.

use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::changes::Lender;
use crate::view::Mount;

/// The first argument that makes this executable mend the container whose processes it shares. The second is a file of covers.
pub(crate) const MENDER_ARGUMENT: &str = "--as-sandbox-mender";

/// A mount to be laid over whatever is at a path now.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Cover {
    pub(crate) path: OsString,
    pub(crate) mount: Mount,
}

pub(crate) trait Mender: Send {
    /// Returns once the covers lie. One whose path has gone is left out.
    fn put_back(&mut self, covers: &[Cover]) -> Result<()>;

    /// Whether the command may have got itself a namespace without the view's mounts. Until then, only the host can
    /// have removed a file from under one.
    fn may_have_shed_mounts(&mut self) -> bool;

    /// Kills the command, and all that it started.
    fn end_run(&mut self);

    /// Becomes readable when the back end has news.
    fn source(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Whether the command is about to connect to a socket by its path, and waits for `release_call`.
    fn has_held_connect(&mut self) -> bool {
        false
    }

    /// The paths whose covers are in the way of a rename or a removal, which waits for `release_call`.
    fn held_move(&mut self) -> Option<Vec<PathBuf>> {
        None
    }

    fn release_call(&mut self) {}

    /// There is one if the back end can put a writable copy in place of a file.
    fn lender(&mut self) -> Option<&mut dyn Lender> {
        None
    }
}
