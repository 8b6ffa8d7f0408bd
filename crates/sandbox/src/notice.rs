//! What a sandbox has to say to the user. The caller decides how, and whether, it is shown.

use std::path::Path;

pub enum Notice {
    /// Something that the user may want to know, and may also silence.
    Remark(String),
    /// Something went wrong that does not end the run.
    Problem(String),
    /// The command is about to start, and may take the screen.
    Starting,
    /// An image's pull has reached a new step.
    PullStep(String),
    /// So many bytes of an image's layers have arrived.
    PullProgress { fetched: i64, total: i64 },
}

pub type Tell<'a> = &'a dyn Fn(Notice);

/// A path for a notice, in which a file's name cannot start a line of its own.
pub(crate) fn shown(path: &Path) -> String {
    path.to_string_lossy().replace('\n', "\\n")
}

/// The same, from the working folder if the path is below that.
pub(crate) fn shown_from_here(path: &Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    shown(path.strip_prefix(here).unwrap_or(path))
}
