//! The place that an untrusted command runs in.
//!
//! The caller describes a run as a [`Spec`] and gives it to a [`Backend`]: [`namespace`] or [`docker`]. A back end asks
//! `view` what the command may see of the files, which `view` decides from what `survey` finds on the host.
//!
//! This crate runs no proxy, prints nothing and never holds a secret's value. The caller lends it each of those.
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]

mod backend;
mod credential_shapes;
mod digest;
pub mod docker;
mod ending;
mod environment;
mod git;
mod limits;
#[cfg(target_os = "linux")]
pub mod namespace;
mod notice;
mod places;
mod planted;
mod publish;
mod redact;
mod spec;
mod stand_in;
mod survey;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod sys;
mod trust;
mod view;
#[cfg(target_os = "linux")]
mod watch;

pub use backend::Backend;
pub use digest::short_hash;
pub use ending::Ending;
pub use environment::BUNDLE_VARIABLES;
pub use limits::Limits;
pub use notice::{Notice, Tell};
pub use planted::{Access, PlantedLinks, own_helper};
pub use spec::{FileWishes, Home, Roots, Secrets, Spec, Ssh};
