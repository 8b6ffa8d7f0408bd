//! What a survey of the host gives: plain data, in which every path is absolute and has no link in it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::stand_in::StandIn;

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// Whether the command sees only the folders that are shared with a container, and not the host's whole tree.
    pub(crate) is_for_container: bool,
    pub(crate) homes: Vec<PathBuf>,
    /// The mounted drives that have homes of Windows's users.
    pub(crate) windows_drives: Vec<PathBuf>,
    /// The folders of which a sandbox has its own, such as `/tmp`.
    pub(crate) own_folders: Vec<PathBuf>,
    /// What a private home leaves out: the user's homes, other users', and mounted media. It is empty otherwise.
    pub(crate) personal_folders: Vec<PathBuf>,
    pub(crate) openings: Vec<Opening>,
    /// Where each loan goes, and where it really is.
    pub(crate) loans: Vec<(Place, PathBuf)>,
    /// The links on the way to an opening, each with its text.
    pub(crate) links: Vec<(PathBuf, PathBuf)>,
    /// The folders that toolchains write to.
    pub(crate) caches: Vec<Place>,
    /// Where the sandbox gets an NSS database of its own, since the user's may hold private keys.
    pub(crate) nss_folder: Option<Place>,
    pub(crate) findings: Vec<Finding>,
    /// Files of settings with no credential in them, each as it is now.
    pub(crate) snapshots: Vec<(PathBuf, StandIn)>,
    /// Where ssh looks for its known hosts, and what it is to find there.
    pub(crate) known_hosts: Vec<(PathBuf, StandIn)>,
    pub(crate) savable: Vec<Savable>,
    /// Folders that cannot be built anew from their entries, since those are too many or cannot be listed.
    pub(crate) unlistable: BTreeSet<PathBuf>,
    pub(crate) unsearched: Vec<Unsearched>,
    /// What would have been opened, had the way there no link that a sandbox could have made.
    pub(crate) distrusted: Vec<PathBuf>,
    /// The values of `--hide` that match nothing.
    pub(crate) unmatched: Vec<String>,
}

/// Where a path leads.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub(crate) path: PathBuf,
    /// Every folder and link that is passed on the way there, in order.
    pub(crate) trail: Vec<PathBuf>,
    pub(crate) shape: Shape,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Shape {
    /// Anything but a folder.
    File,
    Folder,
    /// Nothing is there yet. `first` is the first step of the path that does not exist.
    Missing {
        first: PathBuf,
    },
}

/// Something that the command is to see, and perhaps to change.
#[derive(Clone, Debug)]
pub(crate) struct Opening {
    pub(crate) path: PathBuf,
    pub(crate) is_writable: bool,
    pub(crate) why: Why,
}

/// A credential file that the user opened by name, as it is now.
#[derive(Clone, Debug)]
pub(crate) struct Savable {
    pub(crate) path: PathBuf,
    pub(crate) content: StandIn,
    /// Whether to use it is to spend it, so that it must be writable even if it was only exposed.
    pub(crate) renews_itself: bool,
}

/// Something that the command is to be kept from.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub(crate) place: Place,
    pub(crate) need: Need,
    pub(crate) why: Why,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Need {
    Hide,
    Replace(StandIn),
    /// It may be read, and must not be changed.
    Protect,
}

/// The reason for one part of a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Why {
    Host,
    Own,
    PrivateHome,
    WorkingFolder,
    WriteFlag,
    ExposeFlag,
    Volume,
    Program,
    Repository,
    Toolchain,
    GitSettings,
    AgentsSetUp,
    Loan,
    Cache,
    Certificates,
    HideFlag,
    State,
    CredentialStore,
    SystemCredential,
    Socket,
    HoldsSecret,
    HoldsCredential,
    Unreadable,
    Snapshot,
    RunsFile,
    RepositorySettings,
    OtherCheckout,
    StartUpFile,
    SshIncludes,
    KnownHosts,
    SshAgent,
    Tracked,
    Parent,
}

/// Something that could hold a secret and was not searched.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Unsearched {
    pub(crate) path: PathBuf,
    pub(crate) obstacle: Obstacle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Obstacle {
    TooManyFiles,
    History,
    TooLarge,
    Compressed,
}

impl Survey {
    /// The folders from which all the way down to a hidden path is built anew.
    ///
    /// In a home, tools replace their whole folders. On a Windows drive, a folder has other names in other letter
    /// cases, and a mount covers only the one that it was made on.
    pub(crate) fn tops_of_rebuilding(&self) -> impl Iterator<Item = &PathBuf> {
        self.homes.iter().chain(&self.windows_drives)
    }
}

impl Place {
    /// Its folder, and the links on the way to it.
    pub(crate) fn replaceable_steps(&self) -> impl Iterator<Item = &PathBuf> {
        let is_replaceable = |step: &&PathBuf| !self.path.starts_with(step) || self.path.parent() == Some(step);
        self.trail.iter().filter(is_replaceable)
    }
}

impl Why {
    /// Whether the user named this opening. Only such a one reaches into what is hidden.
    pub(crate) fn is_named_by_user(self) -> bool {
        matches!(
            self,
            Self::WorkingFolder | Self::WriteFlag | Self::ExposeFlag | Self::Volume | Self::SshAgent
        )
    }

    /// Whether this finding holds even for a path that the user opens by name.
    pub(crate) fn is_firm(self) -> bool {
        matches!(self, Self::HideFlag | Self::State | Self::RunsFile | Self::SshIncludes)
    }
}
