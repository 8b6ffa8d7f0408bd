//! Keeps a run in namespaces to its limits: by a cgroup where the user may have one, and else by watching it.
//!
//! The supervisor makes the [`Cgroup`]. The rest is the job of the [`Warden`] in init, which the command can neither
//! stop nor outlive.

mod cgroup;
mod delegation;
mod private_folders;
mod processes;
mod warden;

pub(super) use self::cgroup::Cgroup;
pub(super) use self::warden::Warden;
