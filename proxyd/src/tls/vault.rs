//! Keeps ACME's accounts and certificates in the store's vault, as JSON.

use std::sync::Arc;

use crackbox_store::{Store, StoreError, Transaction};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::blocking;

/// As [`get`], off the calling thread.
pub(super) async fn load<T: DeserializeOwned + Send + 'static>(
    store: &Arc<Store>,
    name: String,
) -> Result<Option<T>, StoreError> {
    blocking::read(store, move |store| get(store, &name)).await
}

/// As [`put`], off the calling thread.
pub(super) async fn save(
    store: &Arc<Store>,
    name: String,
    value: impl Serialize + Send + 'static,
) -> Result<(), StoreError> {
    blocking::write(store, move |store| put(store, &name, &value)).await
}

pub(super) fn get<T: DeserializeOwned>(store: &Transaction<'_>, name: &str) -> Result<Option<T>, StoreError> {
    match store.in_vault(name)? {
        Some(document) => serde_json::from_slice(&document)
            .map(Some)
            .map_err(|_| StoreError::Shape),
        None => Ok(None),
    }
}

pub(super) fn put(store: &Transaction<'_>, name: &str, value: &impl Serialize) -> Result<(), StoreError> {
    let document = Zeroizing::new(serde_json::to_vec(value).map_err(|_| StoreError::Shape)?);
    store.put_in_vault(name, &document)
}
