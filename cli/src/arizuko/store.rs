//! `arizuko store`: backups, and the move to PostgreSQL.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use crackbox::Authority;
use crackbox_store::{FILE_NAME, Snapshot, Store, StoreError};
use zeroize::Zeroizing;

use crate::instance::Instance;
use crate::links;
use crate::terminal::print;

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// Write the store, and the certificate authority, to a new file while daemons run
    Backup {
        /// Must not exist yet
        file: PathBuf,
    },
    /// Make the store what a backup holds
    Restore {
        /// One that `backup` wrote
        file: PathBuf,
        /// Replace a store that is in use
        #[arg(long)]
        force: bool,
    },
    /// Copy the instance's SQLite file into PostgreSQL
    Copy {
        /// The database [default: DATABASE_URL, which keeps a password out of the process list]
        #[arg(value_name = "URL")]
        to: Option<String>,
        /// Replace a store that is in use
        #[arg(long)]
        force: bool,
    },
}

impl Verb {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        match self {
            Self::Backup { file } => backup(instance, &file),
            Self::Restore { file, force } => restore(instance, &file, force),
            Self::Copy { to, force } => copy_to_postgres(instance, to, force),
        }
    }
}

fn backup(instance: &Instance, file: &Path) -> Result<()> {
    ensure!(instance.has_store(), "{} has no store", instance.folder.display());
    links::remembered().refuse("the backup's path", file)?;
    let source = instance.open_store()?;
    let cannot_write = || format!("cannot write {}", file.display());
    let absolute = std::path::absolute(file)?;
    let folder = absolute.parent().unwrap_or(Path::new(""));
    let scratch = private_folder(folder).with_context(cannot_write)?;
    let target = Store::open(scratch.path(), instance.key_source())?;
    let rows = fill(&target, &source.read(|store| store.snapshot())?, false)?;
    Authority::deposit(&instance.folder, &target)?;
    // Closing the store folds its journal into one whole file.
    drop(target);
    let made = scratch.path().join(FILE_NAME);
    ensure!(
        !made.with_extension("db-wal").exists(),
        "{}; check the disk's free space",
        cannot_write()
    );
    ensure!(!file.exists(), "{} exists; name a new file", file.display());
    // Unlike a rename, a link never replaces an earlier backup. Not every file system has links.
    std::fs::hard_link(&made, file)
        .or_else(|_| std::fs::rename(&made, file))
        .with_context(cannot_write)?;
    std::fs::File::open(folder)?.sync_all()?;
    print(&format!(
        "wrote {rows} rows to {}; it opens only with this instance's keys, so keep those too\n",
        file.display()
    ))
}

fn restore(instance: &Instance, file: &Path, force: bool) -> Result<()> {
    links::remembered().refuse_way_out("the backup's path", file)?;
    // A copy is opened, since opening may migrate it and the backup must stay as it is.
    let scratch = private_folder(&std::env::temp_dir())?;
    let size = std::fs::copy(file, scratch.path().join(FILE_NAME))
        .with_context(|| format!("cannot read {}", file.display()))?;
    ensure!(size > 0, "{} is empty", file.display());
    let source = Store::open(scratch.path(), instance.key_source())
        .with_context(|| format!("{} is not a backup that this version reads", file.display()))?;
    let snapshot = usable_content(&source)?;
    let target = instance.open_store()?;
    let rows = fill(&target, &snapshot, force)?;
    print(&format!("restored {rows} rows\n"))
}

fn copy_to_postgres(instance: &Instance, url: Option<String>, force: bool) -> Result<()> {
    let url = url.map(Zeroizing::new).or(instance.database_url()?);
    let url = url.context("set DATABASE_URL, or give the URL")?;
    ensure!(
        instance.folder.join(FILE_NAME).exists(),
        "{} has no SQLite store",
        instance.folder.display()
    );
    let source = Store::open(&instance.folder, instance.key_source())?;
    Authority::deposit(&instance.folder, &source)?;
    let target = Store::connect_with(&url, &instance.variables()?, instance.key_source())?;
    let rows = fill(&target, &usable_content(&source)?, force)?;
    print(&format!(
        "copied {rows} rows; give every replica DATABASE_URL and this instance's keys\n"
    ))
}

/// All that `source` holds, unless some of it is sealed under a key that this instance lacks.
fn usable_content(source: &Store) -> Result<Snapshot, StoreError> {
    source.read(|store| {
        if store.has_sealed_rows()? {
            store.check_keys()?;
        }
        store.snapshot()
    })
}

fn fill(target: &Store, snapshot: &Snapshot, force: bool) -> Result<usize> {
    target.write(|store| {
        ensure!(
            force || store.is_new()?,
            "the store is in use, and all that it holds would be lost; back it up, then add --force"
        );
        Ok(store.replace_with(snapshot)?)
    })
}

fn private_folder(parent: &Path) -> std::io::Result<tempfile::TempDir> {
    tempfile::Builder::new()
        .permissions(PermissionsExt::from_mode(0o700))
        .tempdir_in(parent)
}
