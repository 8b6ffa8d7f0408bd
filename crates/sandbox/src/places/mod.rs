//! Where things are kept on a developer's machine: credentials, settings, start-up files, caches and toolchains.
//!
//! This module only names paths. What becomes of them is for its caller to decide.

mod caches;
mod credentials;
mod locator;
mod other_users;
mod reading;
#[cfg(test)]
mod scratch_home;
mod settings;
mod shell;
mod start_up;
mod toolchains;
pub(crate) mod wildcards;
pub(crate) mod windows;

pub(crate) use caches::caches;
pub(crate) use credentials::{SYSTEM_CREDENTIALS, credential_stores, self_renewing_logins};
pub(crate) use other_users::others_folders;
pub(crate) use settings::settings_files;
pub(crate) use start_up::start_up_files;
pub(crate) use toolchains::toolchains;
