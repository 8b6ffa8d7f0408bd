//! Reads git's files without running git, whose settings a sandbox could have written.

pub(crate) mod config;
pub(crate) mod index;
pub(crate) mod repository;
pub(crate) mod settings;
#[cfg(test)]
mod settings_tests;
mod small_file;
pub(crate) mod write_back;

pub(crate) use self::small_file::{MAX_SMALL, read as read_small_file};
