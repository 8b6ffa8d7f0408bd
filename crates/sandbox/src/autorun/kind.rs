//! The kinds of file that a tool would run.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// Any content counts, for this reason.
    Listed(String),
    GitHook,
    /// A link where git has a file or folder of its own.
    GitLink,
    GitSettings,
    /// `.git` as a file, or `commondir`.
    GitPointer,
    /// The steps that remain of a rebase or a cherry-pick, and its options.
    GitSteps,
}
