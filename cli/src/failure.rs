//! An error and the exit status that goes with it.

use std::process::ExitCode;

use crate::terminal::say;

pub(crate) const FAILED: u8 = 1;
pub(crate) const BAD_USAGE: u8 = 2;
/// The sandbox itself failed. `docker run` uses the same number, which commands seldom do.
pub(crate) const NO_SANDBOX: u8 = 125;
/// As in a shell.
pub(crate) const NOT_FOUND: u8 = 127;

pub(crate) struct Failure {
    status: u8,
    error: anyhow::Error,
}

pub(crate) trait OrExit<T> {
    /// Chooses the status that the program exits with if this is an error.
    fn or_exit(self, status: u8) -> Result<T, Failure>;
}

impl<T, E: Into<anyhow::Error>> OrExit<T> for Result<T, E> {
    fn or_exit(self, status: u8) -> Result<T, Failure> {
        self.map_err(|error| Failure {
            status,
            error: error.into(),
        })
    }
}

impl Failure {
    /// Prints the error with its causes.
    pub(crate) fn report(self) -> ExitCode {
        say!("{:#}", self.error);
        ExitCode::from(self.status)
    }
}
