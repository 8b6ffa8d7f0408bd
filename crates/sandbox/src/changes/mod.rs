//! What a run wrote and the host has not got: kept in the data folder until the user applies or discards it.
//!
//! A run writes to its [`Hold`]. When it has ended, that is *settled*: what lies in it becomes a list of changes, each
//! with what the host had before. From then on it is a [`Held`].

mod apply;
mod binary_patch;
mod conflicts;
mod held;
mod hold;
mod landing;
mod layer;
mod ledger;
mod patch;
mod record;
mod settle;
mod triage;

pub use self::conflicts::Conflicts;
pub use self::held::{Held, HeldFile, Listed, Verb, list};
pub use self::hold::Hold;
pub(crate) use self::hold::Layer;
pub(crate) use self::ledger::{Ledger, Lender};
pub use self::patch::{Audience, Role};
pub(crate) use self::settle::settle_after_crash;
