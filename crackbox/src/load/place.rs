//! `--instance`, `--data-dir`, `--folder` and `--user`: which store a policy draws on, and which part of it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use crackbox_policy::Folder;
use crackbox_store::{Run, Store, now};

use crate::audit::keep_history_of;
use crate::{AuditSink, keep_history};

/// Where a store lives. The program that loads a policy decides where such folders are, and holds their keys.
pub trait DataFolder: Clone {
    /// The folder that `--instance` names.
    fn of_instance(name: &str) -> Result<Self>;
    /// The folder that `--data-dir` names.
    fn at(path: PathBuf) -> Self;
    /// The folder to use when neither is given.
    fn by_default() -> Result<Self>;
    /// Opens its store, and makes one on first use.
    fn store(&self) -> Result<Arc<Store>>;
}

pub struct Place<D> {
    /// The data folder, if `--instance` or `--data-dir` gave one.
    pub instance: Option<D>,
    /// Whether it was `--instance` that gave it.
    pub is_named: bool,
    /// The folder in the store, such as `corp/eng`, whose rules and secrets apply.
    pub folder: Option<Folder>,
    /// The user whose stored secrets go on top of the folder's.
    pub(super) user: Option<String>,
}

impl<D: DataFolder> Place<D> {
    pub(super) fn unset() -> Self {
        Self {
            instance: None,
            is_named: false,
            folder: None,
            user: None,
        }
    }

    /// The data folder that was given, or else the default one.
    pub fn instance(&self) -> Result<D> {
        match &self.instance {
            Some(given) => Ok(given.clone()),
            None => D::by_default(),
        }
    }

    /// Adds the dashboard's history to `audit`, on a connection of its own so that it holds up no change.
    pub fn with_history(&self, audit: Option<AuditSink>) -> Result<Option<AuditSink>> {
        let store = self.instance()?.store()?;
        Ok(Some(keep_history(store, audit)?))
    }

    /// As `with_history`, for one sandbox, which the dashboard shows as running for as long as the sink lives.
    pub fn with_history_of_run(&self, audit: Option<AuditSink>) -> Result<Option<AuditSink>> {
        let run = Run {
            id: format!("{:016x}", rand::random::<u64>()),
            name: format!("run-{}", std::process::id()),
            folder: self.folder.as_ref().map(|folder| folder.as_str().into()),
            user: self.user.clone(),
            started_at: now(),
        };
        Ok(Some(keep_history_of(Some(run), self.instance()?.store()?, audit)?))
    }
}
