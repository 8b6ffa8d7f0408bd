//! The binaries' entry points. Their flags are the interface; this crate's items are not.

mod admin_client;
mod arizuko;
mod audit_file;
mod command;
mod docker;
mod env_file;
mod failure;
mod guest;
mod instance;
mod listen;
mod policy;
#[cfg(target_os = "linux")]
mod sandbox;
mod small;
mod summary;
mod terminal;
mod text_file;

#[doc(hidden)]
pub use arizuko::main as arizuko;
#[doc(hidden)]
pub use command::main as crackbox;

use self::small::{guard_memory, random_hex, seconds, short_hash};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
