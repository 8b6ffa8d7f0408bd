//! Coding agents: their profiles, and the user's set-up of one as a sandbox is given it.
//!
//! A profile is a policy file with one more table, `[agent]`. The `catalog` finds it, and that table becomes a
//! `description`. A [`SetUp`] is what the user has of that agent. A [`Layout`] makes the agent's folder anew for one run,
//! from `settings_file`s, `loose_files` and what is `kept` for the project, and afterwards says what the agent changed.
//!
//! Nothing here knows a sandbox. The caller mounts what it is told to, and holds the changes back.

mod catalog;
mod description;
mod disk;
mod format;
mod json_text;
mod kept;
mod layout;
mod loose_files;
mod places;
mod servers;
mod set_up;
mod settings_file;
mod tree;

pub use self::catalog::{Agent, ProfileText};
pub use self::disk::{Change, Redactor};
pub use self::layout::{Layout, Outcome};
pub use self::places::Project;
pub use self::set_up::SetUp;
