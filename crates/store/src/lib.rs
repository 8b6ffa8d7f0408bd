//! What the daemons and the CLI share on disk.
//!
//! Everything happens in a [`Transaction`], whose methods are grouped by table. Their SQL is portable; only `sqlite`
//! and `postgres` know the engine. Every call blocks, so daemons keep a snapshot and follow [`Changes`] on a
//! thread of their own.
#![forbid(unsafe_code)]
// Its items serve our own binaries, and may change in any release.
#![doc(hidden)]

mod bell;
mod buckets;
mod changes;
mod clock;
mod copy;
mod error;
mod follower;
mod history;
mod invites;
mod keyring;
pub mod legacy;
mod marks;
mod messages;
mod password_resets;
mod people;
mod postgres;
mod routes;
mod rules;
mod runs;
mod sandboxes;
mod seal;
mod secrets;
mod sessions;
mod sql;
mod sqlite;
mod store;
mod tokens;
mod transaction;
mod vault;

pub use self::changes::{Changes, Cursor, Topic};
pub use self::clock::{microseconds, now, timestamp};
pub use self::copy::Snapshot;
pub use self::error::{Result, StoreError};
pub use self::follower::Follower;
pub use self::history::{Decision, Mutation};
pub use self::invites::Invite;
pub use self::keyring::KeySource;
pub use self::messages::Inbox;
pub use self::people::{Grant, User};
pub use self::routes::{RouteFilter, StoredRoute};
pub use self::rules::{Effect, StoredRule};
pub use self::runs::Run;
pub use self::seal::Resealed;
pub use self::secrets::{Scope, StoredSecret};
pub use self::sessions::{Device, Rotation, Session};
pub use self::store::{FILE_NAME, Store};
pub use self::tokens::{RouteToken, TokenFilter};
pub use self::transaction::Transaction;
