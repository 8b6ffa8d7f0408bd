//! Counts the HTTP/1 request lines that have no `#`, and steps over bodies unread.
//!
//! It need not judge framing, since hyper ends a connection whose framing is wrong. It only stops counting, and a
//! request that was not counted is refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use memchr::memchr;

use super::Watch;

pub(crate) struct RequestLines {
    whole_targets: WholeTargets,
    expect: Expect,
    /// The bytes of a body or chunk that come before the next line.
    to_skip: u64,
    /// The start of a line whose end has not come, of at most `max_line` bytes.
    partial: Vec<u8>,
    max_line: usize,
}

/// How many requests have been seen to have no `#`, and are not yet served.
#[derive(Clone, Default)]
pub(crate) struct WholeTargets(Arc<AtomicUsize>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expect {
    RequestLine,
    Field { length: u64, is_chunked: bool },
    ChunkSize,
    Trailer,
    Nothing,
}

impl WholeTargets {
    /// Whether the next request that hyper parsed has all of its target.
    pub(crate) fn take_one(&self) -> bool {
        let is_counted = self.0.load(Relaxed) > 0;
        if is_counted {
            self.0.fetch_sub(1, Relaxed);
        }
        is_counted
    }
}

impl RequestLines {
    pub(crate) fn new(max_line: usize) -> (Self, WholeTargets) {
        let whole_targets = WholeTargets::default();
        let lines = Self {
            whole_targets: whole_targets.clone(),
            expect: Expect::RequestLine,
            to_skip: 0,
            partial: Vec::new(),
            max_line,
        };
        (lines, whole_targets)
    }

    /// What comes after this line. `None` if no later request can be vouched for.
    fn after(&mut self, line: &[u8]) -> Option<Expect> {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        Some(match (self.expect, line) {
            (Expect::RequestLine | Expect::Trailer, []) => Expect::RequestLine,
            (Expect::RequestLine, _) => {
                // What begins otherwise is the first frame of a WebSocket. A method may have a `#`.
                let target = &line[memchr(b' ', line).filter(|_| line[0].is_ascii_graphic())?..];
                if memchr(b'#', target).is_some() {
                    return None;
                }
                self.whole_targets.0.fetch_add(1, Relaxed);
                Expect::Field {
                    length: 0,
                    is_chunked: false,
                }
            }
            (Expect::Field { is_chunked: true, .. }, []) => Expect::ChunkSize,
            (Expect::Field { length, .. }, []) => {
                self.to_skip = length;
                Expect::RequestLine
            }
            (Expect::Field { is_chunked: false, .. }, [b'c' | b'C' | b't' | b'T', ..]) => {
                match value_of(line, b"content-length:") {
                    Some(value) => Expect::Field {
                        // hyper refuses a length that is no number, unless the body turns out to be chunked.
                        length: leading_number(value, 10).unwrap_or(0),
                        is_chunked: false,
                    },
                    None if value_of(line, b"transfer-encoding:").is_some() => Expect::Field {
                        length: 0,
                        is_chunked: true,
                    },
                    None => self.expect,
                }
            }
            (Expect::ChunkSize, _) => match leading_number(line, 16)? {
                0 => Expect::Trailer,
                size => {
                    self.to_skip = size.checked_add(b"\r\n".len() as u64)?;
                    Expect::ChunkSize
                }
            },
            (unchanged, _) => unchanged,
        })
    }
}

impl Watch for RequestLines {
    fn see(&mut self, bytes: &mut [u8]) {
        let mut rest = &*bytes;
        while self.expect != Expect::Nothing {
            let skipped = self.to_skip.min(rest.len() as u64);
            self.to_skip -= skipped;
            rest = &rest[skipped as usize..];
            let Some(end) = memchr(b'\n', rest) else {
                self.partial.extend_from_slice(rest);
                let begins_no_request = |first: &u8| !first.is_ascii_graphic() && *first != b'\r';
                let is_other_protocol =
                    self.expect == Expect::RequestLine && self.partial.first().is_some_and(begins_no_request);
                if is_other_protocol || self.partial.len() > self.max_line {
                    self.expect = Expect::Nothing;
                    self.partial = Vec::new();
                }
                return;
            };
            let next = if self.partial.is_empty() {
                self.after(&rest[..end])
            } else {
                let mut line = std::mem::take(&mut self.partial);
                line.extend_from_slice(&rest[..end]);
                self.after(&line)
            };
            self.expect = next.unwrap_or(Expect::Nothing);
            rest = &rest[end + 1..];
        }
    }
}

fn value_of<'a>(line: &'a [u8], name_and_colon: &[u8]) -> Option<&'a [u8]> {
    let (name, value) = line.split_at_checked(name_and_colon.len())?;
    name.eq_ignore_ascii_case(name_and_colon).then(|| value.trim_ascii())
}

fn leading_number(text: &[u8], radix: u32) -> Option<u64> {
    let digits = text.iter().take_while(|byte| char::from(**byte).is_digit(radix));
    u64::from_str_radix(str::from_utf8(&text[..digits.count()]).ok()?, radix).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_line_counts_however_the_bytes_are_split() {
        let sent = "\r\nGET /a HTTP/1.1\r\nReferer: /#x\r\n\r\n\
            PUT /b HTTP/1.1\nCONTENT-length:  19 \n\nGET /#x HTTP/1.1\r\n\n\
            PUT /c HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nA;#=#\r\n\r\n0\r\n\r\n# #\r\n0\r\nX: #\r\n\r\n\
            GET /d HTTP/1.1\r\n\r\nDELETE /e/#f# HTTP/1.1\r\n\r\nGET /g HTTP/1.1\r\n\r\n";
        for size in 1..=sent.len() {
            let (mut lines, whole_targets) = RequestLines::new(64);
            for piece in sent.as_bytes().to_vec().chunks_mut(size) {
                lines.see(piece);
            }
            assert_eq!(whole_targets.0.load(Relaxed), 4, "in pieces of {size}");
        }
    }
}
