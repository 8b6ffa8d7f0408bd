//! Sends long output through the user's pager, if it goes to a terminal.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::process::{Child, Stdio};

use anyhow::Result;
use crackbox_sandbox::PlantedLinks;

use super::output::say;

/// Without `less`, the text goes straight to the terminal.
const USUAL_PAGER: &str = "if command -v less >/dev/null; then exec less; else exec cat; fi";

/// Calls `write` with the place to write to. A reader that has had enough is no error.
///
/// No pager is run that a sandbox could have written, and none in a folder where one could write.
pub(crate) fn paged(planted: &PlantedLinks, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let mut pager = None;
    if io::stdout().is_terminal() {
        pager = start(planted)
            .inspect_err(|error| say!("no pager is used: {error:#}"))
            .ok();
    }
    let output: Box<dyn Write> = match pager.as_mut().and_then(|pager| pager.stdin.take()) {
        Some(input) => Box::new(input),
        None => Box::new(io::stdout().lock()),
    };
    let mut output = BufWriter::new(output);
    let written = write(&mut output).and_then(|()| Ok(output.flush()?));
    drop(output);
    if let Some(mut pager) = pager {
        pager.wait()?;
    }
    let has_had_enough = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match written {
        Err(error) if error.downcast_ref().is_some_and(has_had_enough) => Ok(()),
        other => other,
    }
}

fn start(planted: &PlantedLinks) -> Result<Child> {
    let line = match std::env::var("PAGER") {
        Ok(line) if line.trim().is_empty() => "cat".into(),
        Ok(line) => line,
        Err(_) => USUAL_PAGER.into(),
    };
    let mut command = planted.command_outside(&line, true)?;
    // As for git: show colours, and leave at once if the text fits the screen.
    if std::env::var_os("LESS").is_none() {
        command.env("LESS", "FRX");
    }
    Ok(command.stdin(Stdio::piped()).spawn()?)
}
