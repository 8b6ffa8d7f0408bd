//! git's framing: four hexadecimal digits of length, which count themselves, and then the data (gitprotocol-common).

use crate::readings::hexadecimal;

pub(super) const FLUSH: &[u8] = b"0000";
const LENGTH_BYTES: usize = 4;
pub(super) const MAX_DATA: usize = 65_516;

pub(super) enum Packet<'a> {
    /// It ends a list.
    Flush,
    Data(&'a [u8]),
}

/// The packet that `bytes` starts with, and its whole length. `None` if not all of it is there yet.
pub(super) fn read(bytes: &[u8]) -> Result<Option<(Packet<'_>, usize)>, &'static str> {
    const MALFORMED: &str = "the push is not in git's pkt-line format";
    if bytes.len() < LENGTH_BYTES {
        return Ok(None);
    }
    let length = hexadecimal(bytes, LENGTH_BYTES).ok_or(MALFORMED)? as usize;
    if length == 0 {
        return Ok(Some((Packet::Flush, LENGTH_BYTES)));
    }
    // Servers differ on whether a delimiter or an empty packet ends a list.
    if length <= LENGTH_BYTES || length > LENGTH_BYTES + MAX_DATA {
        return Err(MALFORMED);
    }
    Ok(bytes.get(LENGTH_BYTES..length).map(|data| (Packet::Data(data), length)))
}

/// `data` must be at most [`MAX_DATA`] bytes long.
pub(super) fn write(output: &mut Vec<u8>, data: &[u8]) {
    output.extend(format!("{:04x}", LENGTH_BYTES + data.len()).bytes());
    output.extend(data);
}
