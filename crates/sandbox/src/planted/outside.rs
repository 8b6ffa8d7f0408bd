//! Prepares a command that is to run outside the sandbox, so that nothing which a sandbox wrote has a say in it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::PlantedLinks;

/// A sandbox cannot write here, and so no relative path leads to what it wrote by chance.
const WORKING_FOLDER: &str = "/";
const FALLBACK_PATH: &str = "/usr/bin:/bin";
/// So many of a pattern's matches are checked.
const MAX_MATCHES: usize = 1024;
/// The most of a script's first line that the kernel reads.
const MAX_FIRST_LINE: u64 = 256;

impl PlantedLinks {
    /// Whether a sandbox can write, or could have written, what is at `path` or a link on the way there.
    pub fn is_in_reach(&self, path: &Path) -> bool {
        let Ok(way) = self.follow("it", path) else { return true };
        let is_writable = self.writable.iter().any(|writable| way.end.starts_with(writable));
        is_writable || !way.suspects.is_empty() || self.suspect_folder_of(&way.end).is_some()
    }

    /// A shell that runs `line`. It fails if the line names a program or a file that [is in reach](Self::is_in_reach).
    ///
    /// The shell starts in `/`, with no such folder in its `PATH` and no variable that names one.
    pub fn command_outside(&self, line: &str, has_terminal: bool) -> Result<Command> {
        if let Some(home) = std::env::home_dir() {
            ensure!(
                !self
                    .writable
                    .iter()
                    .any(|writable| home.canonicalize().is_ok_and(|home| home.starts_with(writable))),
                "the sandbox can write to the home folder, where programs find their settings; work in a folder below it"
            );
        }
        let search_path = self.search_path();
        let words = words(line);
        // The line may change to any of these before it names a file.
        let mut folders = Vec::from_iter(
            words
                .iter()
                .map(PathBuf::from)
                .filter(|word| word.is_absolute() && word.is_dir()),
        );
        folders.extend(std::env::home_dir());
        for word in &words {
            self.check_word(word, &search_path, &folders)?;
        }
        let mut command = Command::new("/bin/sh");
        command.args(["-c", line]).current_dir(WORKING_FOLDER);
        for (name, value) in std::env::vars_os() {
            if name != "HOME" && self.names_what_is_in_reach(&value) {
                command.env_remove(name);
            }
        }
        command.env("PATH", std::env::join_paths(search_path)?);
        detach(&mut command, has_terminal);
        Ok(command)
    }

    fn search_path(&self) -> Vec<PathBuf> {
        let own = std::env::var_os("PATH").unwrap_or_else(|| FALLBACK_PATH.into());
        let is_safe = |folder: &PathBuf| folder.is_absolute() && !self.is_in_reach(folder);
        let safe: Vec<_> = std::env::split_paths(&own).filter(is_safe).collect();
        if safe.is_empty() {
            return std::env::split_paths(FALLBACK_PATH).collect();
        }
        safe
    }

    /// Any word may be a program, or a script or settings that a program is given.
    fn check_word(&self, word: &str, search_path: &[PathBuf], folders: &[PathBuf]) -> Result<()> {
        let mut paths = Vec::from_iter(
            folders
                .iter()
                .map(|folder| folder.join(word))
                .filter(|path| path.is_file()),
        );
        // A path may be joined to an option, or be a pattern.
        if let Some(start) = word.find('/').filter(|_| word.starts_with('-')) {
            paths.push(word[start..].into());
        }
        if word.starts_with('/') && word.contains(['*', '?', '[']) {
            paths.extend(glob::glob(word).into_iter().flatten().flatten().take(MAX_MATCHES));
        }
        if word.contains('/') {
            paths.push(Path::new(WORKING_FOLDER).join(word));
            // That is where the user took it to be.
            if word.starts_with('.') {
                paths.push(word.into());
            }
        } else {
            let mut programs = search_path.iter().map(|folder| folder.join(word));
            paths.extend(programs.find(|program| program.is_file()));
        }
        let interpreters: Vec<_> = paths.iter().filter_map(|path| interpreter_of(path)).collect();
        for path in paths.iter().chain(&interpreters) {
            ensure!(
                !self.is_in_reach(path),
                "it uses {}, which a sandbox can write or could have written; keep that where no sandbox writes",
                path.display()
            );
        }
        Ok(())
    }

    /// Variables such as `PYTHONPATH`, `NODE_OPTIONS` and `BASH_ENV` say where code is loaded from.
    fn names_what_is_in_reach(&self, value: &OsStr) -> bool {
        let value = value.to_string_lossy();
        let lists = value.split(':').chain(value.split([':', ' ', '=', ',', '"', '\'']));
        lists
            .map(Path::new)
            .any(|path| path.is_absolute() && self.is_in_reach(path))
    }
}

/// What in `line` may be a path, as nearly as can be told without running it. Quoted text is also taken apart, since
/// it may be a line for another shell.
fn words(line: &str) -> Vec<String> {
    let line = with_variables(line);
    let is_separator = |c: char| c.is_whitespace() || ";|&<>()`=:,{}".contains(c);
    let unquoted = line.replace(['"', '\''], "");
    let escaped = unquoted.replace("\\ ", "\0");
    let mut words: Vec<String> = escaped
        .split(is_separator)
        .map(|word| word.replace('\0', " "))
        .collect();
    for quote in ['"', '\''] {
        words.extend(line.split(quote).skip(1).step_by(2).map(String::from));
    }
    words.retain(|word| !word.is_empty());
    for word in &mut words {
        if let (Some(below), Some(home)) = (word.strip_prefix("~/"), std::env::home_dir()) {
            *word = home.join(below).to_string_lossy().into_owned();
        }
    }
    words
}

/// `line` with the value of each variable that holds a path. Others may hold keys, which no error may quote.
fn with_variables(line: &str) -> String {
    let mut pieces = line.split('$');
    let mut expanded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let piece = piece.strip_prefix('{').unwrap_or(piece);
        let end = piece.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let (name, rest) = piece.split_at(end.unwrap_or(piece.len()));
        let value = std::env::var(name).unwrap_or_default();
        if value.starts_with('/') {
            expanded.push_str(&value);
        }
        expanded.push_str(rest.strip_prefix('}').unwrap_or(rest));
    }
    expanded
}

fn interpreter_of(script: &Path) -> Option<PathBuf> {
    if !script.is_file() {
        return None;
    }
    let mut start = Vec::new();
    File::open(script)
        .ok()?
        .take(MAX_FIRST_LINE)
        .read_to_end(&mut start)
        .ok()?;
    let first_line = String::from_utf8_lossy(start.strip_prefix(b"#!")?);
    let interpreter = first_line.split_whitespace().next()?;
    Some(Path::new(WORKING_FOLDER).join(interpreter))
}

/// This program once more, as a process that no signal to this one's group reaches.
pub fn own_helper(argument: &str) -> Command {
    // The file may have been replaced since it was started.
    let running = Path::new("/proc/self/exe");
    let program = std::env::current_exe().ok().filter(|_| !running.exists());
    let mut command = Command::new(program.as_deref().unwrap_or(running));
    std::os::unix::process::CommandExt::arg0(&mut command, "crackbox").arg(argument);
    detach(&mut command, false);
    command
}

/// Without the terminal it gets a process group of its own, so that it can be ended whole and Ctrl-C does not reach it.
fn detach(command: &mut Command, has_terminal: bool) {
    #[cfg(target_os = "linux")]
    crate::sys::start_outside(command, has_terminal);
    #[cfg(not(target_os = "linux"))]
    if !has_terminal {
        std::os::unix::process::CommandExt::process_group(command, 0);
    }
}
