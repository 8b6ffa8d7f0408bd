//! The rules for users' names and passwords, which the login pages and the control plane both keep.

use std::ops::RangeInclusive;

use crackbox_store::{Transaction, User, now};
use http::StatusCode;

use crate::identity::password::hash_password;
use crate::problem::Problem;

const PASSWORD_LENGTH: RangeInclusive<usize> = 8..=1024;
const USERNAME_LENGTH: RangeInclusive<usize> = 1..=64;
const MAX_NAME: usize = 256;

/// The subject of a user who signs in with a password.
pub(crate) fn local_sub(username: &str) -> String {
    format!("local:{}", username.trim().to_lowercase())
}

pub(crate) fn hash_new_password(password: &str) -> Result<String, Problem> {
    let unusable = || Problem::bad_request("a password has 8 to 1,024 characters");
    if !PASSWORD_LENGTH.contains(&password.chars().count()) {
        return Err(unusable());
    }
    hash_password(password).ok_or_else(unusable)
}

/// Makes a name short, and fit to go into a header.
pub(crate) fn display_name(name: &str) -> String {
    let one_line = name.replace(char::is_control, " ");
    one_line.trim().chars().take(MAX_NAME).collect()
}

pub(crate) fn is_username(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._@+-".contains(&byte);
    USERNAME_LENGTH.contains(&text.len()) && text.bytes().all(is_allowed)
}

pub(crate) fn add_local(
    store: &Transaction<'_>,
    username: &str,
    name: &str,
    password_hash: String,
) -> Result<User, Problem> {
    let username = username.trim();
    if !is_username(username) {
        return Err(Problem::bad_request("a username is up to 64 letters, digits and ._@+-"));
    }
    let user = User {
        sub: local_sub(username),
        name: display_name(if name.trim().is_empty() { username } else { name }),
        password_hash,
        created_at: now(),
    };
    if store.user(&user.sub)?.is_some() {
        return Err(Problem::new(StatusCode::CONFLICT, "that username is taken"));
    }
    store.put_user(&user)?;
    Ok(user)
}
