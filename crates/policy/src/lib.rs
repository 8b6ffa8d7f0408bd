//! What may be reached: hosts, rules, address classes and verdicts.
//!
//! Everything here is a plain function of its arguments. A decision has two steps: [`Policy::admit`] judges the
//! name and gives an [`Admission`], and [`Policy::vet`] judges its addresses and gives the [`Permit`] that a
//! dialler demands.
#![forbid(unsafe_code)]
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]

mod address;
mod folder;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
pub mod git;
mod group;
mod host;
mod index;
mod method;
pub mod overrides;
mod path;
mod policy;
mod published;
pub mod readings;
mod rule;
mod rule_list;
mod verdict;
mod voiding;
mod wildcard;

pub use address::{AddressClass, parse_range, readings as address_readings};
pub use folder::{Folder, FolderError};
pub use group::group_matches;
pub use host::{Host, HostError, Name, Target};
pub use method::{Methods, WEBSOCKET};
pub use policy::{Mode, Policy};
pub use published::PublishedPort;
pub use rule::{Hosts, Ports, Rule, RuleError};
pub use rule_list::split_rules;
pub use verdict::{Admission, Denial, Grant, Permit};
pub use wildcard::ssh_pattern_matches;
