//! What a command under `crackbox run` sees of the files, in namespaces and in a container.

mod copies;
mod credentials;
mod everyday;
mod git;
mod host_changes;
mod policy_file;
mod private_home;
mod saving;
mod search;
mod showing;
mod worktrees;

use rustix::process::{getegid, geteuid};

use crate::harness::{KEY, Outcome, Run, World};

const SECRET: &str = "--secret API_KEY@api.test:{port}";
/// A credential that is not one of the run's secrets, so that only its name or its place gives it away.
const LOGIN: &str = "hush7Qm2Xv9Lk4Tz8Rb1Nc6Wd3Yf5Hj0";

/// A `.env` with one harmless setting and the run's secret.
fn env_file() -> String {
    format!("PORT=3000\nAPI_KEY={KEY}\n")
}

/// The flags that start a container in the working folder, as the user who owns it.
fn in_work_folder() -> String {
    format!("-v .:/work -w /work -u {}:{}", geteuid().as_raw(), getegid().as_raw())
}

/// Runs a script on the host, which must succeed in every step, and returns what it printed.
#[track_caller]
fn on_host(world: &World, script: &str) -> String {
    world.shell(&format!("set -e; {script}")).succeeds().stdout
}

/// Makes a repository of a folder of the world. Its one commit, tagged `start`, has all that the folder holds.
#[track_caller]
fn commit_all(world: &World, folder: &str) {
    let script = format!(
        "cd {{root}}/{folder}; git init -q -b main; git config user.name Ann; git config user.email ann@api.test
        git add -A; git commit -q --allow-empty -m start; git tag start"
    );
    on_host(world, &script);
}

/// The lines of crackbox's notices that have `mark` in them.
fn notices<'a>(outcome: &'a Outcome, mark: &str) -> Vec<&'a str> {
    outcome.stderr.lines().filter(|line| line.contains(mark)).collect()
}
