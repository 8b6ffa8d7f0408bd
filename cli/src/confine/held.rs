//! Tells the user, when a run has ended, what it held back and how to go on.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crackbox_sandbox::changes::{Held, HeldFile, Hold};

use crate::held_files::{counts, is_gits_own, name_of, shown};
use crate::state_folder;
use crate::terminal::say;

const MAX_NAMED: usize = 20;
/// More than these are only counted.
const MAX_HARMLESS_NAMED: usize = 3;

/// It outlives the [`Launch`](super::Launch) that it is from.
pub(crate) struct Holder {
    pub(super) hold: Arc<Hold>,
    pub(super) data_folder: Option<PathBuf>,
}

impl Holder {
    /// Without this the user would take the work for lost, so `--quiet` does not silence it.
    pub(crate) fn close(self) {
        match self.hold.close() {
            Ok(None) => {}
            Ok(Some((held, obstacle))) => {
                if let Some(obstacle) = obstacle {
                    say!("the command's work has not landed: {obstacle}");
                }
                say!("{}", self.summary(&held));
            }
            Err(error) => say!(
                "cannot list what was held back: {error:#}\n`crackbox changes list{}` tries again",
                self.flags()
            ),
        }
    }

    fn summary(&self, held: &Held) -> String {
        let files = held.files(&[]).unwrap_or_default();
        let mut text = format!("held back: {}", counts(&files));
        let dangerous = Vec::from_iter(files.iter().filter(|file| file.danger.is_some()));
        for HeldFile { path, danger, .. } in dangerous.iter().take(MAX_NAMED) {
            text += &format!(
                "\n  {}: {}",
                shown(path),
                danger.unwrap_or_default().replace('\n', "\\n")
            );
        }
        if dangerous.len() > MAX_NAMED {
            text += &format!("\n  and {} more that a tool would run", dangerous.len() - MAX_NAMED);
        }
        let others = Vec::from_iter(files.iter().filter(|file| file.danger.is_none() && !is_gits_own(file)));
        for file in others.iter().filter(|_| others.len() <= MAX_HARMLESS_NAMED) {
            text += &format!("\n  {}: {}", shown(file.path), name_of(file.verb));
        }
        let flags = self.flags();
        text + &format!(
            "\nread it with `crackbox changes diff{flags}`, then `apply` or `discard` it (run {})",
            held.id()
        )
    }

    fn flags(&self) -> String {
        let is_usual = |folder: &&Path| state_folder::by_default().is_ok_and(|usual| usual == *folder);
        match self.data_folder.as_deref().filter(|folder| !is_usual(folder)) {
            Some(folder) => format!(" --data-dir '{}'", folder.to_string_lossy().replace('\'', "'\\''")),
            None => String::new(),
        }
    }
}
