//! Reads the settings of Docker's own client: which engine it uses, and its logins.

mod context;
mod folder;
mod login;

pub(crate) use self::context::endpoint;
pub(super) use self::login::find as find_login;
