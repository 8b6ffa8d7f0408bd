//! Reads what a push asks for, which comes before its pack (gitprotocol-pack).
//!
//! It takes only what git itself writes, so that no server can find a command in it that was not found here.

use super::pkt_line::{self, Packet};
use crate::overrides::Unreadable;

/// This is room for about ten thousand refs.
const MAX_BYTES: usize = 1024 * 1024;
/// No file system takes a longer name, and a line of our report must fit into one packet.
const MAX_REF_NAME: usize = 4096;
const MALFORMED: &str = "the push has a line that is not OLD NEW REF";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Push {
    pub(super) updates: Vec<Update>,
    pub(super) capabilities: String,
    /// The values of `git push -o`.
    pub(super) options: Vec<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Update {
    pub(super) name: String,
    pub(super) is_deletion: bool,
}

#[derive(Default)]
pub struct PushReader {
    push: Push,
    /// How much of the body has been read.
    offset: usize,
    is_at_options: bool,
}

impl PushReader {
    /// Is given all of the body that has come so far, and returns the push once that holds the whole of it.
    pub fn read(&mut self, body: &[u8]) -> Result<Option<Push>, Unreadable> {
        while let Some((packet, length)) = pkt_line::read(&body[self.offset..]).map_err(Unreadable)? {
            self.offset += length;
            if self.offset > MAX_BYTES {
                return Err(Unreadable("the push names too many refs; push fewer at a time"));
            }
            match packet {
                Packet::Data(line) => self.take(line).map_err(Unreadable)?,
                // Any mention counts, so that options are read wherever a server might read them.
                Packet::Flush if !self.is_at_options && self.push.capabilities.contains("push-options") => {
                    self.is_at_options = true;
                }
                Packet::Flush => return Ok(Some(std::mem::take(&mut self.push))),
            }
        }
        Ok(None)
    }

    fn take(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let line = str::from_utf8(line).map_err(|_| "the push has a name that is not in UTF-8")?;
        let line = line.strip_suffix('\n').unwrap_or(line);
        if self.is_at_options {
            self.push.options.push(line.into());
            return Ok(());
        }
        if line.strip_prefix("shallow ").is_some_and(is_object_id) {
            return Ok(());
        }
        let command = match line.split_once('\0') {
            Some((command, capabilities)) if self.push.updates.is_empty() => {
                self.push.capabilities = capabilities.into();
                command
            }
            _ => line,
        };
        if command == "push-cert" {
            return Err("a signed push cannot be held to --push; add --no-signed");
        }
        self.push.updates.push(parse_update(command).ok_or(MALFORMED)?);
        Ok(())
    }
}

fn parse_update(command: &str) -> Option<Update> {
    let (old, rest) = command.split_once(' ')?;
    let (new, name) = rest.split_once(' ')?;
    let is_sound = is_object_id(old) && is_object_id(new) && old.len() == new.len() && is_ref_name(name);
    is_sound.then(|| Update {
        name: name.into(),
        is_deletion: new.bytes().all(|digit| digit == b'0'),
    })
}

/// It is a SHA-1 or a SHA-256.
fn is_object_id(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The rules of git-check-ref-format, which keep a name from leading to another ref's file.
pub(super) fn is_ref_name(name: &str) -> bool {
    let is_sound_part = |part: &str| !part.is_empty() && !part.starts_with('.') && !part.ends_with(".lock");
    let is_forbidden = |mark: char| mark.is_control() || " ~^:?*[\\".contains(mark);
    name.len() <= MAX_REF_NAME
        && name.split('/').all(is_sound_part)
        && !name.contains(is_forbidden)
        && !name.contains("..")
        && !name.contains("@{")
        && !name.ends_with('.')
}
