//! Makes the copy of a file that a sandbox sees in its place.
//!
//! The run's secrets become their placeholders, other credentials are blanked, and every other byte stays. Nothing here
//! does I/O, and the time taken is in proportion to the file's size.

mod assignments;
mod format;
mod layout;
mod placeholders;
mod tagged;
mod text;

use std::path::Path;

use self::format::Format;
pub(crate) use self::format::is_settings_file;
use self::placeholders::Placeholders;
use self::text::Charset;
use crate::credential_shapes::scan::{Found, is_line_end};
use crate::credential_shapes::{find_in_settings, find_in_source};
use crate::spec::Secrets;

pub(crate) enum Redacted {
    /// The file holds no credential.
    Unchanged,
    Copy(Vec<u8>),
    /// The file is not text, or no safe copy can be made of it. It must be hidden.
    Unusable,
}

/// `path` only tells the file's format. A copy is never shorter than the original, since git trusts sizes.
pub(crate) fn usable_copy(path: &Path, content: &[u8], secrets: &dyn Secrets) -> Redacted {
    copy(path, content, secrets, content.len())
}

/// The content of a file that is given to a sandbox, less its credentials. `None` if no safe copy can be made.
pub fn without_credentials(path: &Path, content: &[u8], secrets: &dyn Secrets) -> Option<Vec<u8>> {
    // In prose, as in a program, a word such as "password" says nothing about the next one.
    let is_prose = path.extension().is_some_and(|extension| extension == "md");
    let read_as = if is_prose { Path::new("prose.py") } else { path };
    match copy(read_as, content, secrets, 0) {
        Redacted::Copy(copy) => Some(copy),
        Redacted::Unchanged => Some(content.into()),
        Redacted::Unusable if Charset::decode(content).is_none() && !secrets.are_in(content) => Some(content.into()),
        Redacted::Unusable => None,
    }
}

fn copy(path: &Path, content: &[u8], secrets: &dyn Secrets, min_length: usize) -> Redacted {
    let Some((charset, original)) = Charset::decode(content) else {
        return Redacted::Unusable;
    };
    let format = Format::of(path, &original);
    let masked = secrets.mask(&original);
    if masked.is_empty() && !original.is_empty() {
        return Redacted::Unusable;
    }
    let mut found = Vec::new();
    if !format::is_template(path) {
        found = Placeholders::new(secrets, &masked).spare(credentials(&masked, format));
    }
    let blanked = blank(&masked, found, format, secrets);
    if blanked == original {
        return if secrets.are_in(content) {
            Redacted::Unusable
        } else {
            Redacted::Unchanged
        };
    }
    let copy = charset.encode_padded(blanked, min_length, format);
    // Blanking joins what stood on either side, which could spell a secret.
    if secrets.are_in(&copy) {
        Redacted::Unusable
    } else {
        Redacted::Copy(copy)
    }
}

fn credentials(text: &[u8], format: Format) -> Vec<Found> {
    let mut found = match format {
        Format::Source => return find_in_source(text),
        Format::Json => Vec::new(),
        Format::Xml => tagged::find_in_xml(text),
        Format::Netrc => tagged::find_in_netrc(text),
        Format::Dotenv | Format::Shell | Format::Yaml | Format::Toml | Format::Plain => assignments::find(text, format),
    };
    found.extend(find_in_settings(text));
    found
}

fn blank(text: &[u8], found: Vec<Found>, format: Format, secrets: &dyn Secrets) -> Vec<u8> {
    let mut output = Vec::with_capacity(text.len());
    let mut done = 0;
    for Found { place, filler } in merged(found) {
        output.extend_from_slice(&text[done..place.start]);
        done = place.end;
        let credential = &text[place];
        // A secret that is too short to be sought in a whole file is known once it stands alone.
        let masked = secrets.mask(credential);
        if masked != credential {
            output.extend(masked);
            continue;
        }
        output.extend_from_slice(filler.as_bytes());
        if format == Format::Plain {
            output.extend(line_ends(credential));
        }
    }
    output.extend_from_slice(&text[done..]);
    output
}

/// In order, with those that overlap joined. The filler is that of the outermost, or else of the first found.
fn merged(mut found: Vec<Found>) -> Vec<Found> {
    found.retain(|next| !next.place.is_empty());
    found.sort_by_key(|next| (next.place.start, std::cmp::Reverse(next.place.end)));
    let mut merged: Vec<Found> = Vec::new();
    for next in found {
        match merged.last_mut() {
            Some(last) if next.place.start < last.place.end => last.place.end = last.place.end.max(next.place.end),
            _ => merged.push(next),
        }
    }
    merged
}

/// The line ends in a credential, each with the backslash that continues its line. git's settings must keep their lines.
fn line_ends(credential: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for (index, &byte) in credential.iter().enumerate() {
        let continues = byte == b'\\' && credential.get(index + 1).copied().is_some_and(is_line_end);
        if continues || is_line_end(byte) {
            kept.push(byte);
        }
    }
    kept
}

#[cfg(test)]
mod tests;
