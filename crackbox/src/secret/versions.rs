//! A secret whose value is renewed. Each value makes a [`Secret`] of its own, with the same placeholder.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::renewable::Renewable;
use super::{Secret, SecretError, SecretValue};

/// How many replaced values are still scrubbed. Each costs one more search of every reply from the secret's hosts.
const MAX_REPLACED: usize = 32;

pub(crate) struct Renewal {
    pub(crate) renewable: Arc<Renewable>,
    /// If the renewed value holds several secrets, the line of it that is this one.
    line: Option<usize>,
    versions: Mutex<Versions>,
}

struct Versions {
    /// The value that the first of `secrets` was made from.
    made_from: Option<Arc<SecretValue>>,
    /// The newest comes first.
    secrets: VecDeque<Arc<Secret>>,
}

impl SecretValue {
    /// That line, which is empty if there is none; or else the whole.
    pub(crate) fn line(&self, number: Option<usize>) -> Self {
        match number {
            Some(number) => Self::new(self.expose().lines().nth(number).unwrap_or_default()),
            None => self.clone(),
        }
    }
}

impl Renewal {
    /// Of secrets that are renewed together only the first is waited for, so that a request gets them all from one value.
    pub(super) fn is_waited_for(&self) -> bool {
        self.line.is_none_or(|line| line == 0)
    }
}

impl Secret {
    /// From now on, requests get the value that `renewable` has at the time, or that `line` of it.
    pub(crate) fn renew_from(&mut self, renewable: Arc<Renewable>, line: Option<usize>) {
        let versions = Versions {
            made_from: None,
            secrets: VecDeque::new(),
        };
        self.renewal = Some(Renewal {
            renewable,
            line,
            versions: Mutex::new(versions),
        });
    }

    /// The secrets that stand for the values which this one has had since it was made. Most have none.
    pub fn versions(&self) -> Vec<Arc<Self>> {
        let Some(renewal) = &self.renewal else {
            return Vec::new();
        };
        let _ = self.latest_version(renewal);
        renewal.versions.lock().secrets.iter().cloned().collect()
    }

    /// This secret with the value that was last fetched. It also scrubs those that came before.
    pub(crate) fn latest_version(&self, renewal: &Renewal) -> Result<Arc<Self>, SecretError> {
        let mut versions = renewal.versions.lock();
        let whole = renewal.renewable.latest();
        if let (Some(made_from), Some(newest)) = (&versions.made_from, versions.secrets.front())
            && Arc::ptr_eq(made_from, &whole)
        {
            return Ok(newest.clone());
        }
        let value = whole.line(renewal.line);
        let mut version = Self::new(
            &self.name,
            value.clone(),
            Some(self.placeholder.clone()),
            self.scopes.clone(),
            self.options.clone(),
        )?;
        let is_other = |secret: &Self| secret.value.expose() != value.expose();
        versions
            .secrets
            .retain(|earlier| is_other(earlier) && earlier.value.expose() != self.value.expose());
        versions.secrets.truncate(MAX_REPLACED);
        let earlier = versions.secrets.iter().map(|earlier| &**earlier).chain([self]);
        version.replaced = earlier
            .filter(|earlier| is_other(earlier))
            .map(|earlier| earlier.scrub.clone())
            .collect();

        let version = Arc::new(version);
        versions.secrets.push_front(version.clone());
        versions.made_from = Some(whole);
        Ok(version)
    }
}
