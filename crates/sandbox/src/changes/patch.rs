//! Writes changes as a patch for `git apply`, in which nothing could steer a terminal.
//!
//! git refuses paths in `.git` and outside the folder, and passes over lines that start with `#`. So those are shown as comments.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use similar::{Algorithm, DiffTag};

use super::binary_patch::{literal, object_name, quoted};
use super::record::{Change, Changes};
use crate::file_state::State;
use crate::tree;

/// Both versions of a file are in memory at once.
const MAX_SHOWN: u64 = 64 << 20;
/// After this, the rest of a file's difference is coarse, and still right.
const PATIENCE: Duration = Duration::from_secs(2);
const CONTEXT: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    /// Binary content is left out, and control characters are spelled out.
    Person,
    /// Content that is not plain text is encoded.
    Program,
}

/// What a line is, for its colour.
#[derive(Clone, Copy)]
pub enum Role {
    Warning,
    Heading,
    Position,
    Added,
    Removed,
    Plain,
}

struct Writer<'a> {
    audience: Audience,
    output: &'a mut dyn FnMut(Role, &str) -> io::Result<()>,
}

/// A file or a link, as git knows it.
struct Version {
    mode: &'static str,
    /// `None` if it is too large, or cannot be read.
    content: Option<Vec<u8>>,
}

pub(super) fn write(
    run: &Path,
    folder: &Path,
    changes: &Changes,
    conflicts: &dyn Fn(&Path) -> bool,
    audience: Audience,
    output: &mut dyn FnMut(Role, &str) -> io::Result<()>,
) -> Result<()> {
    let mut writer = Writer { audience, output };
    let mut changes = Vec::from_iter(changes);
    changes.sort_by_key(|(_, change)| change.danger.is_none());
    let name_of = |path: &Path| {
        path.strip_prefix(folder)
            .unwrap_or(path)
            .as_os_str()
            .as_bytes()
            .to_vec()
    };
    for (path, change) in &changes {
        if let Some(danger) = &change.danger {
            writer.comment(
                Role::Warning,
                &format!("DANGEROUS {}: {danger}", quoted(&name_of(path))),
            )?;
        }
    }
    let mut gits_own = 0;
    for (path, change) in changes {
        let name = name_of(path);
        let is_gits = path.iter().any(|name| name.eq_ignore_ascii_case(".git"));
        let is_telling = change.danger.is_some()
            || path.ends_with("config")
            || path.iter().any(|name| name == "hooks")
            || is_reference(path);
        if is_gits && (!is_telling || change.is_of_a_folder()) {
            gits_own += usize::from(!change.is_of_a_folder());
            continue;
        }
        if conflicts(path) {
            writer.comment(
                Role::Warning,
                &format!("{} has changed on the host meanwhile", quoted(&name)),
            )?;
        }
        let now = tree::about(path).map_or(State::Absent, |about| State::unmarked(path, &about));
        writer.describe_beyond_git(&name, &now, change)?;
        let old = Version::of(&now, path);
        let new = Version::of(&change.after, &change.content(run));
        if is_gits || !path.starts_with(folder) {
            writer.as_comment(&name, old.as_ref(), new.as_ref())?;
        } else if now.is_link() != change.after.is_link() {
            writer.file(&name, old.as_ref(), None)?;
            writer.file(&name, None, new.as_ref())?;
        } else {
            writer.file(&name, old.as_ref(), new.as_ref())?;
        }
    }
    if gits_own > 0 {
        writer.comment(
            Role::Heading,
            &format!("{gits_own} more of git's own files, such as its objects, are not shown"),
        )?;
    }
    Ok(())
}

/// Whether it is a branch or a tag, and not the log of one.
fn is_reference(path: &Path) -> bool {
    let has = |wanted: &str| path.iter().any(|name| name == wanted);
    (has("refs") || path.ends_with("HEAD")) && !has("logs")
}

impl Version {
    fn of(state: &State, content: &Path) -> Option<Self> {
        match state {
            State::File { mode, .. } => Some(Self {
                mode: if mode & 0o100 == 0 { "100644" } else { "100755" },
                content: tree::read(content, MAX_SHOWN).ok(),
            }),
            State::Link(target) => Some(Self {
                mode: "120000",
                content: Some(target.as_os_str().as_bytes().into()),
            }),
            _ => None,
        }
    }
}

impl Writer<'_> {
    /// git knows no folders, no pipes, and of a mode only whether the owner may run the file.
    fn describe_beyond_git(&mut self, name: &[u8], now: &State, change: &Change) -> io::Result<()> {
        let text = match (now, &change.after) {
            (State::File { mode: old, .. }, State::File { mode: new, .. })
            | (State::Folder { mode: old }, State::Folder { mode: new })
                if old != new && (now.is_folder() || !matches!((old, new), (0o644, 0o755) | (0o755, 0o644))) =>
            {
                format!("mode {old:o} becomes {new:o}")
            }
            (State::Folder { .. }, State::Folder { .. }) => return Ok(()),
            (_, State::Folder { .. }) => "new folder".into(),
            (State::Folder { .. }, _) => "deleted folder".into(),
            (_, State::Pipe { .. }) => "new named pipe".into(),
            (State::Pipe { .. } | State::Special, _) => "deleted special file".into(),
            _ => return Ok(()),
        };
        self.comment(Role::Heading, &format!("{}: {text}", quoted(name)))
    }

    fn file(&mut self, name: &[u8], old: Option<&Version>, new: Option<&Version>) -> io::Result<()> {
        let old_name = quoted(&[b"a/", name].concat());
        let new_name = quoted(&[b"b/", name].concat());
        let mut heading = vec![format!("diff --git {old_name} {new_name}")];
        match (old, new) {
            (None, None) => return Ok(()),
            (None, Some(new)) => heading.push(format!("new file mode {}", new.mode)),
            (Some(old), None) => heading.push(format!("deleted file mode {}", old.mode)),
            (Some(old), Some(new)) if old.mode != new.mode => {
                heading.extend([format!("old mode {}", old.mode), format!("new mode {}", new.mode)]);
            }
            (Some(old), Some(new)) if old.content.is_some() && old.content == new.content => return Ok(()),
            _ => {}
        }
        let (Some(before), Some(after)) = (content_of(old), content_of(new)) else {
            return self.comment(
                Role::Warning,
                &format!("{}: too large to show; `apply` takes it", quoted(name)),
            );
        };
        let old_name = old.map_or("/dev/null", |_| &old_name);
        let new_name = new.map_or("/dev/null", |_| &new_name);
        let is_binary = is_binary(before) || is_binary(after);
        let is_text = match self.audience {
            Audience::Person => !is_binary,
            Audience::Program => is_plain(before) && is_plain(after),
        };
        if before != after && !is_text {
            if !is_binary {
                self.hunks(before, after, CONTEXT, true)?;
            }
            let names = (object_name(old.and(Some(before))), object_name(new.and(Some(after))));
            heading.push(format!("index {}..{}", names.0, names.1));
        } else if before != after {
            heading.extend([format!("--- {old_name}"), format!("+++ {new_name}")]);
        }
        for line in heading {
            (self.output)(Role::Heading, &line)?;
        }
        if is_text || before == after {
            return self.hunks(before, after, CONTEXT, false);
        }
        match self.audience {
            Audience::Person => (self.output)(Role::Plain, &format!("Binary files {old_name} and {new_name} differ")),
            Audience::Program => literal(after)?
                .iter()
                .try_for_each(|line| (self.output)(Role::Plain, line)),
        }
    }

    /// The lines around a change are left out, since settings have credentials among them.
    fn as_comment(&mut self, name: &[u8], old: Option<&Version>, new: Option<&Version>) -> io::Result<()> {
        let what = match (old, new) {
            (None, None) => return Ok(()),
            (None, Some(new)) => format!("new, mode {}", new.mode),
            (Some(_), None) => return self.comment(Role::Heading, &format!("{}: deleted", quoted(name))),
            (Some(_), Some(new)) => format!("changed, mode {}", new.mode),
        };
        self.comment(Role::Heading, &format!("{}: {what}", quoted(name)))?;
        match (content_of(old), content_of(new)) {
            (Some(before), Some(after)) if !is_binary(before) && !is_binary(after) => {
                self.hunks(before, after, 0, true)
            }
            _ => self.comment(Role::Warning, "it is binary, or too large to show"),
        }
    }

    fn hunks(&mut self, before: &[u8], after: &[u8], context: usize, as_comment: bool) -> io::Result<()> {
        let old = Vec::from_iter(before.split_inclusive(|byte| *byte == b'\n'));
        let new = Vec::from_iter(after.split_inclusive(|byte| *byte == b'\n'));
        let steps =
            similar::capture_diff_slices_deadline(Algorithm::Myers, &old, &new, Some(Instant::now() + PATIENCE));
        for hunk in similar::group_diff_ops(steps, context) {
            let mut lines = Vec::new();
            for step in &hunk {
                let (tag, in_old, in_new) = step.as_tag_tuple();
                if tag == DiffTag::Equal {
                    lines.extend(old[in_old].iter().map(|line| (Role::Plain, ' ', *line)));
                } else {
                    lines.extend(old[in_old].iter().map(|line| (Role::Removed, '-', *line)));
                    lines.extend(new[in_new].iter().map(|line| (Role::Added, '+', *line)));
                }
            }
            let Some(first) = hunk.first() else { continue };
            let position = |start: usize, left_out: char| {
                let length = lines.iter().filter(|(_, sign, _)| *sign != left_out).count();
                format!("{},{length}", start + usize::from(length > 0))
            };
            let old_position = position(first.old_range().start, '+');
            let new_position = position(first.new_range().start, '-');
            self.line(
                Role::Position,
                format!("@@ -{old_position} +{new_position} @@").as_bytes(),
                as_comment,
            )?;
            for (role, sign, line) in lines {
                let text = line.strip_suffix(b"\n");
                self.line(role, &[&[sign as u8], text.unwrap_or(line)].concat(), as_comment)?;
                if text.is_none() {
                    self.line(Role::Plain, b"\\ No newline at end of file", as_comment)?;
                }
            }
        }
        Ok(())
    }

    fn comment(&mut self, role: Role, text: &str) -> io::Result<()> {
        self.line(role, text.as_bytes(), true)
    }

    fn line(&mut self, role: Role, text: &[u8], as_comment: bool) -> io::Result<()> {
        match (as_comment, self.audience) {
            (true, _) => (self.output)(role, &format!("# {}", spelled_out(text))),
            (false, Audience::Person) => (self.output)(role, &spelled_out(text)),
            (false, Audience::Program) => (self.output)(role, &String::from_utf8_lossy(text)),
        }
    }
}

/// What is absent reads as empty.
fn content_of(version: Option<&Version>) -> Option<&[u8]> {
    version.map_or(Some(&[]), |version| version.content.as_deref())
}

/// A script still runs with a zero byte in it, so a few do not make it binary and keep it from being read.
fn is_binary(content: &[u8]) -> bool {
    let is_unprintable = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    content.contains(&0) && content.iter().filter(is_unprintable).count() > content.len() / 16
}

/// Whether it can go to a terminal as it is. A carriage return is harmless only at the end of a line.
fn is_plain(content: &[u8]) -> bool {
    str::from_utf8(content).is_ok_and(|text| !text.lines().any(|line| line.contains(is_obeyed)))
}

fn is_obeyed(character: char) -> bool {
    let sets_direction = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    sets_direction || (character.is_control() && character != '\t')
}

fn spelled_out(bytes: &[u8]) -> String {
    let mut text = String::new();
    for piece in bytes.utf8_chunks() {
        for character in piece.valid().chars() {
            if is_obeyed(character) {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(piece.invalid().escape_ascii().map(char::from));
    }
    text
}
