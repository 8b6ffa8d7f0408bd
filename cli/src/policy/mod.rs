//! The flags that make up a policy, and the tie between the library that loads it and this machine's data folders.

mod files;
mod flags;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use crackbox::load::DataFolder;
pub(crate) use crackbox::load::{Destination, HOST_ALIAS, Resources, Setting, Settings, laid_over, pieces};
use crackbox_store::Store;

pub(crate) use self::files::{CheckedFiles, check_for_sandbox, checked_settings};
pub(crate) use self::flags::PolicyFlags;
use crate::instance::Instance;

pub(crate) type Plan = crackbox::load::Plan<Instance>;

impl DataFolder for Instance {
    fn of_instance(name: &str) -> Result<Self> {
        Self::named(name)
    }

    fn at(folder: PathBuf) -> Self {
        Self { folder }
    }

    fn by_default() -> Result<Self> {
        Self::default()
    }

    fn store(&self) -> Result<Arc<Store>> {
        self.open_store()
    }
}
