//! A data folder: the store, the certificate authority, and the keys in its `.env`.

use std::env;
use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crackbox::Authority;
use crackbox_store::{KeySource, Store};
use zeroize::Zeroizing;

use crate::env_file::{self, Variables};
use crate::terminal::say;
use crate::{links, state_folder};

const MAX_NAME: usize = 32;
const PREFIX: &str = "arizuko_";

#[derive(Clone)]
pub(crate) struct Instance {
    pub(crate) folder: PathBuf,
}

impl Instance {
    /// `crackbox` in the user's XDG state folder.
    pub(crate) fn default() -> Result<Self> {
        Ok(Self {
            folder: state_folder::by_default()?,
        })
    }

    /// The instance that `--instance` names, or else the one in `--data-dir`, or else the default one.
    pub(crate) fn choose(name: Option<&str>, folder: Option<PathBuf>) -> Result<Self> {
        match (name, folder) {
            (Some(name), _) => Self::named(name),
            (None, Some(folder)) => Self::checked("--data-dir", folder),
            (None, None) => Self::default(),
        }
    }

    pub(crate) fn named(name: &str) -> Result<Self> {
        let name = name.trim();
        let is_plain = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        ensure!(
            is_plain && (1..=MAX_NAME).contains(&name.len()) && !name.starts_with('-'),
            "an instance's name is up to {MAX_NAME} letters, digits, dashes and underscores"
        );
        let folder_name = format!("{PREFIX}{name}");
        let base = match chosen_base() {
            Some(base) => base,
            None if original_base().join(&folder_name).is_dir() => original_base(),
            None => Self::default()?.folder,
        };
        Self::checked("the instance's folder", base.join(folder_name))
    }

    fn checked(what: &str, folder: PathBuf) -> Result<Self> {
        links::check_data_folder(&links::remembered(), what, &folder)?;
        Ok(Self { folder })
    }

    /// Every folder that may hold keys, for a sandbox to be kept from.
    pub(crate) fn all_folders() -> Vec<PathBuf> {
        let mut folders = Vec::new();
        for base in chosen_base().into_iter().chain([original_base()]) {
            let Ok(entries) = base.read_dir() else { continue };
            for entry in entries.flatten() {
                if entry.file_name().to_string_lossy().starts_with(PREFIX) {
                    folders.push(entry.path());
                }
            }
        }
        if let Ok(default) = Self::default() {
            folders.push(default.folder);
        }
        folders
    }

    pub(crate) fn has_store(&self) -> bool {
        self.folder.join(crackbox_store::FILE_NAME).exists() || self.database_url().is_ok_and(|url| url.is_some())
    }

    pub(crate) fn database_url(&self) -> Result<Option<Zeroizing<String>>> {
        self.variable("DATABASE_URL")
    }

    pub(crate) fn key_source(&self) -> KeySource {
        let instance = self.clone();
        Box::new(move || instance.keys().map_err(|error| format!("{error:#}")))
    }

    /// The certificate authority of this folder's daemon, made on first use.
    pub(crate) fn authority(&self) -> Result<Authority> {
        if self.has_store() {
            let store = self.open_store()?;
            Ok(Authority::of_store(&store, &self.folder)?)
        } else {
            Ok(Authority::open(&self.folder)?)
        }
    }

    /// Where a daemon with this folder serves its admin API.
    pub(crate) fn admin_socket(&self) -> PathBuf {
        self.folder.join("admin.sock")
    }

    /// The folder of the sockets of those runs and daemons in ask mode that have no admin API.
    pub(crate) fn ask_sockets(&self) -> PathBuf {
        self.folder.join("ask")
    }

    pub(crate) fn proxyd_socket(&self) -> PathBuf {
        self.folder.join("proxyd.sock")
    }

    /// Makes the store, and a key for it, on first use.
    pub(crate) fn open_store(&self) -> Result<Arc<Store>> {
        if let Some(url) = self.database_url()? {
            // No key is made here, because the other replicas would not have it.
            ensure!(
                !self.keys()?.is_empty(),
                "there is no key; with DATABASE_URL, give all replicas the same long random AUTH_SECRET"
            );
            // Only sockets and the public certificate go here, and whoever needs those will say so.
            let _ = std::fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.folder);
            return Ok(Arc::new(Store::connect_with(
                &url,
                &self.variables()?,
                self.key_source(),
            )?));
        }
        let is_new = !self.has_store();
        let store = Store::open(&self.folder, self.key_source())?;
        // This is said aloud because a mistyped name would otherwise pass unseen.
        if is_new {
            say!("made a new store in {}", self.folder.display());
        }
        // A new key would not open what is there, and would hide that the old one is missing.
        if self.keys()?.is_empty() && !store.read(|store| store.has_sealed_rows())? {
            self.make_key()
                .with_context(|| format!("cannot add AUTH_SECRET to {}", self.env_path().display()))?;
        }
        Ok(Arc::new(store))
    }

    /// From the environment, or else from `.env`. An empty one counts as unset.
    pub(crate) fn variable(&self, name: &str) -> Result<Option<Zeroizing<String>>> {
        Ok(self.variables()?.remove(name))
    }

    pub(crate) fn keys(&self) -> Result<Vec<Zeroizing<String>>> {
        Ok(keys_in(&self.variables()?))
    }

    pub(crate) fn env_file(&self) -> Result<Variables> {
        let mut variables = if self.env_path().exists() {
            env_file::read(&self.env_path())?
        } else {
            Variables::new()
        };
        variables.retain(|_, value| !value.trim().is_empty());
        Ok(variables)
    }

    pub(crate) fn variables(&self) -> Result<Variables> {
        let mut variables = self.env_file()?;
        for (name, value) in env::vars_os() {
            if let Ok(name) = name.into_string()
                && let Ok(value) = value.into_string()
                && !value.trim().is_empty()
            {
                variables.insert(name, value.into());
            }
        }
        Ok(variables)
    }

    fn env_path(&self) -> PathBuf {
        self.folder.join(".env")
    }

    fn make_key(&self) -> Result<()> {
        let mut file = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(self.env_path())?;
        // When several processes start together, the first to get the lock makes the key and the others find it.
        file.lock()?;
        if !self.keys()?.is_empty() {
            return Ok(());
        }
        let mut before = Zeroizing::new(Vec::new());
        file.read_to_end(&mut before)?;
        ensure!(
            !before.contains(&0),
            "it is UTF-16; add a long random AUTH_SECRET yourself"
        );
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        let line_end = if before.last().is_none_or(|byte| *byte == b'\n') {
            ""
        } else {
            "\n"
        };
        let line = format!("{line_end}AUTH_SECRET={}\n", new_key().as_str());
        file.write_all(line.as_bytes())?;
        file.sync_all()?;
        Ok(std::fs::File::open(&self.folder)?.sync_all()?)
    }
}

/// A random value for `AUTH_SECRET`.
pub(crate) fn new_key() -> Zeroizing<String> {
    Zeroizing::new(hex::encode(rand::random::<[u8; 32]>()))
}

/// The keys that `SECRETS_KEY` lists, and then `AUTH_SECRET`.
pub(crate) fn keys_in(variables: &Variables) -> Vec<Zeroizing<String>> {
    let mut keys: Vec<&str> = Vec::new();
    if let Some(list) = variables.get("SECRETS_KEY") {
        keys.extend(list.split(','));
    }
    if let Some(key) = variables.get("AUTH_SECRET") {
        keys.push(key);
    }
    keys.into_iter()
        .map(str::trim)
        .filter(|key| !key.is_empty())
        .map(|key| Zeroizing::new(key.into()))
        .collect()
}

fn chosen_base() -> Option<PathBuf> {
    env::var_os("ARIZUKO_DATA_DIR")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

/// Where the Go original keeps its instances.
fn original_base() -> PathBuf {
    let prefix = env::var_os("PREFIX").filter(|path| !path.is_empty());
    PathBuf::from(prefix.unwrap_or_else(|| "/srv".into())).join("data")
}
