//! Turns policy files and flags into a [`Plan`], from which a daemon is configured and a command is confined.
//!
//! Files and flags first become one list of [`Settings`]. A `draft` checks each setting in order, and the `plan` then
//! adds what lives elsewhere: the secrets' values, and the rules and secrets that are `stored` for a folder.
//!
//! This is the crate's top layer, and no other module imports it. Its errors are for people to read, not for programs to
//! match, and its warnings go to `tracing`.

mod audit_file;
mod aws;
mod draft;
mod duration;
mod edit;
mod environment;
mod file;
mod git;
mod keys;
mod list;
mod login;
mod opener;
mod place;
mod plan;
mod preset;
mod proxies;
mod resources;
mod secrets;
mod settings;
mod sources;
mod ssh;
mod stored;
mod table;
mod warnings;

pub use self::audit_file::{Destination, json_lines};
pub use self::draft::Confinement;
pub use self::duration::seconds;
pub use self::edit::add_to_file;
pub use self::environment::secret_from_environment;
pub use self::file::is_pattern;
pub use self::git::git_logins;
pub use self::login::Login;
pub use self::opener::Opener;
pub(crate) use self::opener::text_of;
pub use self::place::{DataFolder, Place};
pub use self::plan::{HOST_ALIAS, Plan};
pub use self::resources::Resources;
pub use self::settings::{Setting, Settings, pieces};
pub use self::sources::{OutsideCommand, serve_as_refresh_helper};
pub use self::ssh::known_hosts;
pub use self::stored::{Stored, laid_over};
pub use self::warnings::voided_rules;
