//! Files that the user's own tools run without being asked: git's hooks and settings, editors' tasks and the like.
//!
//! Whoever writes one gets out of the sandbox the next time that the folder is opened.

mod called;
mod catalog;
mod census;
mod git_keys;
mod git_places;
mod kind;
mod pattern;
mod scan;
#[cfg(test)]
mod tests;
mod watchlist;

pub(crate) use self::catalog::{Catalog, Found};
pub(crate) use self::census::Census;
pub(crate) use self::git_keys::{divide, sort_edits};
pub(crate) use self::git_places::{GitFolders, makes_a_git_folder};
pub(crate) use self::kind::Kind;
pub use self::pattern::check_pattern;
pub(crate) use self::scan::{Present, Reach, Scan, is_dependency_folder};
pub(crate) use self::watchlist::Watchlist;
