//! The place that an untrusted command runs in.
//!
//! The caller describes a run as a [`Spec`] and gives it to a [`Backend`]: [`namespace`] or [`docker`]. A back end asks
//! `view` what the command may see of the files, which `view` decides from what `survey` finds on the host.
//!
//! This crate runs no proxy, prints nothing and never holds a secret's value. The caller lends it each of those.
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]
// Much of what the back ends share serves only the namespaces, which other systems lack.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

mod autorun;
mod backend;
pub mod changes;
mod credential_shapes;
mod digest;
pub mod docker;
mod ending;
mod endpoint;
mod environment;
mod file_state;
mod file_times;
mod git;
mod limits;
#[cfg(target_os = "linux")]
pub mod namespace;
mod notice;
mod oversight;
mod places;
mod planted;
mod publish;
mod redact;
mod spec;
mod stand_in;
mod stored_path;
mod survey;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod sys;
mod tree;
mod trust;
mod unfollowed;
mod view;
#[cfg(target_os = "linux")]
mod watch;

pub use autorun::check_pattern;
pub use backend::Backend;
pub use digest::short_hash;
pub use ending::Ending;
pub use environment::BUNDLE_VARIABLES;
pub use git::repository::work_trees_around;
pub use limits::Limits;
pub use notice::{Notice, Tell};
pub use planted::{Access, PlantedLinks, own_helper};
pub use redact::without_credentials;
pub use spec::{FileWishes, Holding, Home, Loan, Roots, Secrets, Spec, Ssh};
