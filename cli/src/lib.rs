//! The binaries' entry points. Their flags are the interface; this crate's items are not.

mod audit_file;
mod command;
mod data_dir;
mod docker;
mod failure;
mod guest;
mod listen;
mod policy;
#[cfg(target_os = "linux")]
mod sandbox;
mod summary;
mod terminal;
mod text_file;

#[doc(hidden)]
pub use command::main as crackbox;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
