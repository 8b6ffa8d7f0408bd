//! Reads and edits the text of one file of git's settings, in the syntax of git-config(1).
//!
//! A file that a sandbox wrote may be let through on this reader's word, so it refuses whatever it is not sure that git
//! reads in the same way.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    /// The section and the name are in lower case.
    pub(crate) section: String,
    pub(crate) subsection: Option<Vec<u8>>,
    pub(crate) name: String,
}

/// `None` for a key that stands alone, which means true.
pub(crate) type Value = Option<Vec<u8>>;

/// Keys, each with all the values that it is to have. One with none is to be removed.
pub(crate) type Edits = BTreeMap<Key, Vec<Value>>;

pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) value: Value,
    /// From the key to the end of its last line.
    span: Range<usize>,
}

struct Header {
    section: String,
    subsection: Option<Vec<u8>>,
    span: Range<usize>,
}

pub(crate) struct Settings<'a> {
    text: &'a [u8],
    position: usize,
    headers: Vec<Header>,
    /// If the text is not sound, these are the ones ahead of the fault.
    pub(crate) entries: Vec<Entry>,
    pub(crate) is_sound: bool,
}

impl std::fmt::Display for Key {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // A subsection may be a URL with a password in it.
        match self.subsection.as_deref().map(String::from_utf8_lossy) {
            Some(middle) if middle.contains('@') => write!(formatter, "{}.*.{}", self.section, self.name),
            Some(middle) => write!(formatter, "{}.{middle}.{}", self.section, self.name),
            None => write!(formatter, "{}.{}", self.section, self.name),
        }
    }
}

impl<'a> Settings<'a> {
    pub(crate) fn read(text: &'a [u8]) -> Self {
        let mut settings = Self {
            text,
            position: if text.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 },
            headers: Vec::new(),
            entries: Vec::new(),
            is_sound: false,
        };
        settings.is_sound = settings.read_all().is_some() && !text.contains(&0);
        settings
    }

    /// What would have to be edited here to give each key the values that it has in `other`.
    pub(crate) fn edits_toward(&self, other: &Settings<'_>) -> Edits {
        let own = self.by_key();
        let mut edits = other.by_key();
        for key in own.keys() {
            edits.entry(key.clone()).or_default();
        }
        edits.retain(|key, values| own.get(key) != Some(values));
        edits
    }

    /// The text with those edits. All else keeps its place, comments too.
    pub(crate) fn edited(&self, edits: &Edits) -> Vec<u8> {
        let mut text = self.text.to_vec();
        for (key, values) in edits {
            text = Settings::read(&text).with_values(key, values);
        }
        text
    }

    fn by_key(&self) -> Edits {
        let mut keys = Edits::new();
        for entry in &self.entries {
            keys.entry(entry.key.clone()).or_default().push(entry.value.clone());
        }
        keys
    }

    fn with_values(&self, key: &Key, values: &[Value]) -> Vec<u8> {
        let is_its_section = |section, subsection| key.section == section && key.subsection.as_ref() == subsection;
        let (own, neighbours): (Vec<_>, Vec<_>) = self
            .entries
            .iter()
            .filter(|entry| is_its_section(&*entry.key.section, entry.key.subsection.as_ref()))
            .partition(|entry| entry.key == *key);
        let mut removed = Vec::from_iter(own.iter().map(|entry| entry.span.clone()));
        if values.is_empty() && neighbours.is_empty() {
            let headers = self.headers.iter();
            let emptied = headers.filter(|header| is_its_section(&*header.section, header.subsection.as_ref()));
            removed.extend(emptied.map(|header| header.span.clone()));
        }
        let after = own.last().or(neighbours.last()).map(|entry| entry.span.end);
        let insertion = after.unwrap_or(self.text.len());
        removed.push(insertion..insertion);
        removed.sort_by_key(|span| (span.start, span.end));

        let mut text = Vec::new();
        let mut position = 0;
        for span in removed {
            text.extend(&self.text[position..span.start]);
            position = span.end;
            while matches!(text.last(), Some(b' ' | b'\t')) {
                text.pop();
            }
            if text.last().is_some_and(|last| *last != b'\n') {
                text.push(b'\n');
            }
            if span.is_empty() && !values.is_empty() {
                if after.is_none() {
                    write_header(key, &mut text);
                }
                for value in values {
                    write_entry(&key.name, value, &mut text);
                }
            }
        }
        text.extend(&self.text[position..]);
        text
    }

    fn read_all(&mut self) -> Option<()> {
        while self.position < self.text.len() {
            let start = self.position;
            match self.next() {
                b' ' | b'\t' | b'\n' => {}
                b'#' | b';' => self.skip_line(),
                b'[' => self.read_header(start)?,
                first if first.is_ascii_alphabetic() => {
                    self.position = start;
                    self.read_entry()?;
                }
                _ => return None,
            }
        }
        Some(())
    }

    /// As in git, the end of the text and a CRLF both read as a line feed.
    fn next(&mut self) -> u8 {
        let (byte, length) = match self.text[self.position..] {
            [] => (b'\n', 0),
            [b'\r', b'\n', ..] => (b'\n', 2),
            [byte, ..] => (byte, 1),
        };
        self.position += length;
        byte
    }

    fn skip_line(&mut self) {
        while self.next() != b'\n' {}
    }

    fn take_while(&mut self, is_wanted: impl Fn(u8) -> bool) -> String {
        let rest = &self.text[self.position..];
        let length = rest.iter().take_while(|byte| is_wanted(**byte)).count();
        self.position += length;
        String::from_utf8_lossy(&rest[..length]).to_ascii_lowercase()
    }

    fn read_header(&mut self, start: usize) -> Option<()> {
        let name = self.take_while(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
        let has_quotes = !self.take_while(is_blank).is_empty();
        let (section, subsection) = match (name.split_once('.'), has_quotes) {
            (None, true) => (&*name, Some(self.read_subsection()?)),
            (None, false) => (&*name, None),
            (Some((section, subsection)), false) => (section, Some(subsection.into())),
            (Some((section, first)), true) => (
                section,
                Some([first.as_bytes(), b".", &self.read_subsection()?].concat()),
            ),
        };
        if self.next() != b']' || section.is_empty() {
            return None;
        }
        let end = self.position;
        if self.next() != b'\n' {
            self.position = end;
        }
        self.headers.push(Header {
            section: section.into(),
            subsection,
            span: start..self.position,
        });
        Some(())
    }

    fn read_subsection(&mut self) -> Option<Vec<u8>> {
        if self.next() != b'"' {
            return None;
        }
        let mut subsection = Vec::new();
        loop {
            let byte = match self.next() {
                b'"' => return Some(subsection),
                b'\\' => self.next(),
                plain => plain,
            };
            if byte == b'\n' {
                return None;
            }
            subsection.push(byte);
        }
    }

    fn read_entry(&mut self) -> Option<()> {
        let start = self.position;
        let name = self.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        self.take_while(is_blank);
        let value = match self.next() {
            b'\n' => None,
            b'=' => Some(self.read_value()?),
            _ => return None,
        };
        let header = self.headers.last()?;
        let key = Key {
            section: header.section.clone(),
            subsection: header.subsection.clone(),
            name,
        };
        let span = start..self.position;
        self.entries.push(Entry { key, value, span });
        Some(())
    }

    fn read_value(&mut self) -> Option<Vec<u8>> {
        let mut value = Vec::new();
        let mut kept_length = 0;
        let mut is_quoted = false;
        loop {
            match self.next() {
                b'\n' if is_quoted => return None,
                b'\n' => break,
                b'#' | b';' if !is_quoted => {
                    self.skip_line();
                    break;
                }
                blank @ (b' ' | b'\t' | b'\r') if !is_quoted => {
                    if !value.is_empty() {
                        value.push(blank);
                    }
                    continue;
                }
                b'"' => is_quoted = !is_quoted,
                // At the very end it would join whatever is added next to this value.
                b'\\' if self.text[self.position..].trim_ascii().is_empty() => return None,
                b'\\' => match self.next() {
                    b'\n' => {}
                    b'n' => value.push(b'\n'),
                    b't' => value.push(b'\t'),
                    b'b' => value.push(8),
                    itself @ (b'\\' | b'"') => value.push(itself),
                    _ => return None,
                },
                plain => value.push(plain),
            }
            kept_length = value.len();
        }
        value.truncate(kept_length);
        Some(value)
    }
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

fn write_header(key: &Key, text: &mut Vec<u8>) {
    text.extend(format!("[{}", key.section).bytes());
    if let Some(subsection) = &key.subsection {
        text.extend(b" \"");
        write_escaped(subsection, text);
        text.push(b'"');
    }
    text.extend(b"]\n");
}

fn write_entry(name: &str, value: &Value, text: &mut Vec<u8>) {
    text.extend(format!("\t{name}").bytes());
    if let Some(value) = value {
        let needs_quotes = value.trim_ascii() != value || value.iter().any(|byte| b"#;\r\t".contains(byte));
        let quote: &[u8] = if needs_quotes { b"\"" } else { b"" };
        text.extend(b" = ");
        text.extend(quote);
        write_escaped(value, text);
        text.extend(quote);
    }
    text.push(b'\n');
}

fn write_escaped(bytes: &[u8], text: &mut Vec<u8>) {
    for byte in bytes {
        match byte {
            b'\n' => text.extend(b"\\n"),
            b'\\' | b'"' => text.extend([b'\\', *byte]),
            _ => text.push(*byte),
        }
    }
}
