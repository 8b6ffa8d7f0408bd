//! In GitHub Actions, gives a confined step files of its own for what it tells the runner, and passes on what is safe.

mod outputs;
mod summary;

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use crackbox_sandbox::Access;
use tempfile::NamedTempFile;

use crate::confine::Launch;
use crate::terminal::say;

/// The runner drops a whole summary of more than 1 MiB, and our report must fit beside this much.
const MAX_BYTES: u64 = 512 * 1024;

const VARIABLES: [(&str, Purpose); 5] = [
    ("GITHUB_ENV", Purpose::SteersLaterSteps),
    ("GITHUB_PATH", Purpose::SteersLaterSteps),
    ("GITHUB_STATE", Purpose::SteersLaterSteps),
    ("GITHUB_STEP_SUMMARY", Purpose::Summary),
    ("GITHUB_OUTPUT", Purpose::Outputs),
];

#[derive(Clone, Copy)]
enum Purpose {
    Outputs,
    Summary,
    SteersLaterSteps,
}

/// It is empty outside GitHub Actions.
#[derive(Default)]
pub(crate) struct StepFiles(Vec<StepFile>);

struct StepFile {
    variable: &'static str,
    purpose: Purpose,
    private: NamedTempFile,
    runners: File,
}

impl StepFiles {
    pub(crate) fn lend(launch: &mut Launch) -> Result<Self> {
        let confinement = &mut launch.plan.confinement;
        let mut files = Vec::new();
        for (variable, purpose) in VARIABLES {
            let Some(path) = std::env::var_os(variable).filter(|path| !path.is_empty()) else {
                continue;
            };
            let path = PathBuf::from(path);
            // A user who opens the runner's own file, or sets the variable, has decided otherwise.
            if confinement.write.contains(&path) || confinement.env.iter().any(|(name, _)| name == variable) {
                continue;
            }
            let Ok(runners) = launch.planted.open(variable, &path, Access::Append) else {
                // A variable that has outlived its step, as in a container that a step started, names no file.
                continue;
            };
            let private = NamedTempFile::with_prefix_in("crackbox-step-", "/tmp")
                .with_context(|| format!("cannot make a private {variable} in /tmp"))?;
            confinement.protect.push(path);
            confinement.write.push(private.path().into());
            let value = private.path().display().to_string();
            confinement.env.push((variable.into(), Some(value)));
            files.push(StepFile {
                variable,
                purpose,
                private,
                runners,
            });
        }
        Ok(Self(files))
    }

    /// To be called after the report is written, so that no markup of the command's can swallow that.
    pub(crate) fn pass_on(self) -> Result<()> {
        let mut outcome = Ok(());
        for file in self.0 {
            let variable = file.variable;
            let passed = file.pass_on();
            outcome = outcome.and(passed.with_context(|| format!("{variable} was not passed on")));
        }
        outcome
    }
}

impl StepFile {
    fn pass_on(mut self) -> Result<()> {
        let mut written = Vec::new();
        self.private.as_file().take(MAX_BYTES + 1).read_to_end(&mut written)?;
        if written.is_empty() {
            return Ok(());
        }
        let checked = match self.purpose {
            Purpose::SteersLaterSteps => {
                say!(
                    "what the command wrote to {} was dropped, since it would steer later steps, which are not \
                     confined; pass values through GITHUB_OUTPUT",
                    self.variable
                );
                return Ok(());
            }
            Purpose::Summary => summary::checked(&String::from_utf8_lossy(&written), MAX_BYTES as usize),
            Purpose::Outputs => {
                ensure!(
                    written.len() as u64 <= MAX_BYTES,
                    "it is over {} KiB; pass a file instead",
                    MAX_BYTES / 1024
                );
                outputs::checked(str::from_utf8(&written).context("it is not UTF-8")?)?
            }
        };
        Ok(self.runners.write_all(checked.as_bytes())?)
    }
}
