//! Shows what a sandbox has to say, on standard error.

use std::io::{IsTerminal, Write};

use crackbox_sandbox::{Notice, Tell};

use crate::terminal::{self, say};

const BYTES_IN_MB: i64 = 1_000_000;

pub(super) fn teller(quiet: bool) -> Tell<'static> {
    if quiet { &show_only_problems } else { &show }
}

/// A pull gets a line for each step, and on a terminal a running total below them.
pub(super) fn show(notice: Notice) {
    match notice {
        Notice::Remark(text) | Notice::Problem(text) => say!("{text}"),
        Notice::Starting => terminal::yield_screen(),
        Notice::PullStep(text) => {
            overwrite_line("");
            say!("{text}");
        }
        Notice::PullProgress { fetched, total } => {
            overwrite_line(&format!(
                "crackbox: {} of {} MB",
                fetched / BYTES_IN_MB,
                total / BYTES_IN_MB
            ));
        }
    }
}

fn show_only_problems(notice: Notice) {
    if let Notice::Problem(_) | Notice::Starting = notice {
        show(notice);
    }
}

fn overwrite_line(text: &str) {
    let mut stderr = std::io::stderr();
    if stderr.is_terminal() {
        let _ = write!(stderr, "\r\x1b[K{text}");
    }
}
