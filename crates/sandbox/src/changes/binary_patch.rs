//! The parts of git's patch format that are not text: quoted names, object names, and content in base 85.

use std::io::{self, Write};

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY};
use flate2::Compression;
use flate2::write::ZlibEncoder;

const DIGITS: &[u8; 85] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";
/// A line starts with its length as a letter, of which there are this many.
const BYTES_IN_LINE: usize = 52;

/// A name as git writes it, which leaves only printable ASCII.
pub(super) fn quoted(name: &[u8]) -> String {
    let mut text = String::new();
    for byte in name {
        match byte {
            b'"' | b'\\' => text.extend(['\\', char::from(*byte)]),
            b' '..=b'~' => text.push(char::from(*byte)),
            _ => text += &format!("\\{byte:03o}"),
        }
    }
    // In the first line of a file's patch, nothing but quotes could tell where a name with a space ends.
    if text.len() == name.len() && !name.contains(&b' ') {
        text
    } else {
        format!("\"{text}\"")
    }
}

/// git applies binary content only to the very file that this names.
pub(super) fn object_name(content: Option<&[u8]>) -> String {
    let Some(content) = content else { return "0".repeat(40) };
    let mut hash = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
    hash.update(format!("blob {}\0", content.len()).as_bytes());
    hash.update(content);
    hex::encode(hash.finish())
}

/// The lines that give a file this content.
pub(super) fn literal(content: &[u8]) -> io::Result<Vec<String>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(content)?;
    let mut lines = vec!["GIT binary patch".into(), format!("literal {}", content.len())];
    lines.extend(encoder.finish()?.chunks(BYTES_IN_LINE).map(encoded_line));
    lines.push(String::new());
    Ok(lines)
}

fn encoded_line(bytes: &[u8]) -> String {
    let length = match bytes.len() as u8 {
        short @ ..=26 => b'A' + short - 1,
        long => b'a' + long - 27,
    };
    let mut line = String::from(char::from(length));
    for group in bytes.chunks(4) {
        let mut padded = [0; 4];
        padded[..group.len()].copy_from_slice(group);
        let number = u32::from_be_bytes(padded);
        for power in (0..5).rev() {
            line.push(char::from(DIGITS[(number / 85_u32.pow(power) % 85) as usize]));
        }
    }
    line
}
