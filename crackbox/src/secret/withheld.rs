//! Credentials that only crackbox uses, such as a refresh token. They are swapped nowhere, and are masked in what a
//! sandbox is given.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Secret, SecretOptions, SecretValue, placeholder};

/// Beyond this many, the oldest is forgotten. Each costs one more search of the files that change during a run.
const MAX_VALUES: usize = 64;

/// Its clones share one list.
#[derive(Clone, Default)]
pub struct Withheld(Arc<Mutex<VecDeque<Arc<Secret>>>>);

impl Withheld {
    pub fn add(&self, value: &SecretValue) {
        let mut all = self.0.lock();
        if value.expose().is_empty() || all.iter().any(|known| known.value.expose() == value.expose()) {
            return;
        }
        let placeholder = placeholder::generate(value.expose());
        let secret = Secret::unchecked(
            "withheld",
            value.clone(),
            placeholder,
            Vec::new(),
            SecretOptions::default(),
        );
        all.truncate(MAX_VALUES - 1);
        all.push_front(Arc::new(secret));
    }

    /// Each as a secret that has no host.
    pub fn secrets(&self) -> Vec<Arc<Secret>> {
        self.0.lock().iter().cloned().collect()
    }
}
