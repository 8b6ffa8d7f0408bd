//! The secrets that together are one AWS login.

use std::sync::Arc;

use crate::secret::Secret;

pub(crate) const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub(crate) const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
pub(crate) const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";

/// The shortest id that AWS gives to a key.
const MIN_ID_LENGTH: usize = 16;

pub(super) struct Keys<'a> {
    pub(super) id: &'a str,
    pub(super) secret: &'a str,
    pub(super) token: Option<&'a str>,
}

impl<'a> Keys<'a> {
    /// These have no token. Where the sandbox sends one, it is signed as any other field or parameter is.
    pub(super) fn made_up(secrets: &'a [Arc<Secret>]) -> Option<Self> {
        Some(Self {
            id: find(secrets, KEY_ID)?.placeholder(),
            secret: find(secrets, SECRET_KEY)?.placeholder(),
            token: None,
        })
    }

    pub(super) fn real(secrets: &'a [Arc<Secret>]) -> Option<Self> {
        let value = |name| Some(find(secrets, name)?.value().expose());
        Some(Self {
            id: value(KEY_ID)?,
            secret: value(SECRET_KEY)?,
            token: value(SESSION_TOKEN),
        })
    }
}

impl Secret {
    /// Other stores take a user's name, such as `admin`, for a key's id. That is no secret, and replacing it wherever it
    /// stands would spoil listings, downloads and files.
    pub(in crate::secret) fn is_user_name(&self) -> bool {
        self.options.aws.is_some() && self.name() == KEY_ID && self.value().expose().len() < MIN_ID_LENGTH
    }
}

/// It has the shape of a real one, which some clients check.
pub(crate) fn made_up_key_id() -> String {
    let letters = std::iter::repeat_with(|| rand::random_range('A'..='Z'));
    "AKIAPLACEHOLDER".chars().chain(letters).take(20).collect()
}

fn find<'a>(secrets: &'a [Arc<Secret>], name: &str) -> Option<&'a Secret> {
    let mut of_aws = secrets.iter().filter(|secret| secret.options.aws.is_some());
    of_aws.find(|secret| secret.name() == name).map(|secret| &**secret)
}
