//! Uses the store without holding up the other work of the calling thread.

use std::sync::Arc;

use crackbox_store::{Store, StoreError, Transaction};

pub(crate) async fn read<T: Send + 'static>(
    store: &Arc<Store>,
    work: impl FnOnce(&Transaction<'_>) -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let store = store.clone();
    let reading = tokio::task::spawn_blocking(move || store.read(work));
    reading.await.unwrap_or(Err(StoreError::Shape))
}

pub(crate) async fn write<T: Send + 'static>(
    store: &Arc<Store>,
    work: impl FnOnce(&Transaction<'_>) -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let store = store.clone();
    let writing = tokio::task::spawn_blocking(move || store.write(work));
    writing.await.unwrap_or(Err(StoreError::Shape))
}
