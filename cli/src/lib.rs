//! The binaries' entry points. Their flags are the interface; this crate's items are not.

mod admin_client;
mod agent;
mod approvals;
mod arizuko;
mod command;
mod config_folder;
mod confine;
mod dry_run;
mod env_file;
mod failure;
mod github;
mod held_files;

mod ingress;
mod instance;
mod links;
mod listen;
mod listing;
mod manual;
mod memory_guard;
mod policy;
mod report;
mod state_folder;
mod summary;
mod tally;
mod terminal;

#[doc(hidden)]
pub use arizuko::main as arizuko;
#[doc(hidden)]
pub use command::main as crackbox;
#[doc(hidden)]
pub use ingress::main as proxyd;

use crackbox_relay::text_file;

use self::memory_guard::guard_memory;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
