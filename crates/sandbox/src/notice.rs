//! What a sandbox has to say to the user. The caller decides how, and whether, it is shown.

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
