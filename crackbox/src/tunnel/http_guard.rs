//! Checks the host of every plain HTTP request in a tunnel, while bodies and replies are spliced unread.
//! Only where a placeholder could be in it is the start of a body looked at, for the audit.
//!
//! Checking only the first would let a second request on the same connection reach any other site of that server.
//! The bytes go on unchanged, so framing that two parsers could read differently is refused.

use crackbox_relay::FRAGMENT_IN_TARGET;
use crackbox_relay::server::{MAX_HEAD, MAX_HEADERS};
use crackbox_relay::tunnel::Flow;

use super::{Halt, Refused};
use crate::gate::passage::Passage;
use crate::opening::read_more;
use crate::refusal::Refusal;
use crate::secret::body_watch::BodyWatch;
use crate::secret::unswapped::Lookout;

const BAD_FRAMING: Refusal = Refusal::Malformed("the request's framing is ambiguous");

/// What the client must send next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expect {
    Head,
    ChunkSize,
    ChunkEnd,
    Trailer,
}

/// A checked run of bytes, the body bytes that follow it unread, and what comes after those.
struct Step {
    length: usize,
    body: u64,
    next: Expect,
    is_upgrade: bool,
    /// It is set by a head whose body is to be searched for placeholders.
    watch: Option<Box<BodyWatch>>,
}

/// Relays requests until the client ends or one is refused. `bytes` is what has been read so far, and the first `sent`
/// of them, less than a request line, have been passed on already.
pub(super) async fn pump(passage: &Passage, up: &Flow<'_>, mut bytes: Vec<u8>, mut sent: usize) -> Result<(), Halt> {
    let mut expect = Expect::Head;
    let mut watch = None;
    loop {
        let refuse = |refusal| {
            Halt::Refused(Refused {
                refusal,
                speaks_http: true,
            })
        };
        let Some(step) = next_step(passage, expect, &bytes).map_err(refuse)? else {
            if bytes.len() > MAX_HEAD {
                return Err(refuse(Refusal::Malformed("the request's head is too large")));
            }
            if !read_more(up.source(), &mut bytes).await? {
                return Ok(());
            }
            continue;
        };
        // What follows an upgrade could not be checked. A client whose kept connection closes asks again on a new one,
        // where a first request may upgrade.
        if step.is_upgrade {
            return Ok(());
        }
        if expect == Expect::Head {
            watch = step.watch;
        }
        let mut body_start = step.length;
        let mut body_left = step.body;
        loop {
            let body_in_hand = usize::try_from(body_left)
                .unwrap_or(usize::MAX)
                .min(bytes.len() - body_start);
            let end = body_start + body_in_hand;
            if let Some(watch) = &mut watch {
                watch.see(&bytes[body_start..end]);
            }
            up.write(&bytes[sent..end]).await?;
            sent = 0;
            body_start = 0;
            body_left -= body_in_hand as u64;
            bytes.drain(..end);
            // An idle connection holds no buffer.
            if bytes.is_empty() {
                bytes = Vec::new();
            }
            let is_watched = watch.as_ref().is_some_and(|watch| watch.wants_more());
            if body_left == 0 || !is_watched {
                break;
            }
            if !read_more(up.source(), &mut bytes).await? {
                return Ok(());
            }
        }
        up.pump(body_left).await?;
        expect = step.next;
        if expect == Expect::Head {
            watch = None;
        }
    }
}

/// Checks what is expected at the start of `bytes`. `None` if it has not all arrived.
fn next_step(passage: &Passage, expect: Expect, bytes: &[u8]) -> Result<Option<Step>, Refusal> {
    if expect == Expect::Head {
        return check_head(passage, bytes);
    }
    let Some(end) = memchr::memchr(b'\n', bytes) else {
        return Ok(None);
    };
    let line = bytes[..end]
        .strip_suffix(b"\r")
        .filter(|line| !line.contains(&b'\r'))
        .ok_or(BAD_FRAMING)?;
    let (body, next) = match (expect, line) {
        (Expect::ChunkEnd, []) => (0, Expect::ChunkSize),
        (Expect::Trailer, []) => (0, Expect::Head),
        (Expect::Trailer, _) if is_field(line) => (0, Expect::Trailer),
        (Expect::ChunkSize, _) => match chunk_size(line)? {
            0 => (0, Expect::Trailer),
            size => (size, Expect::ChunkEnd),
        },
        _ => return Err(BAD_FRAMING),
    };
    Ok(Some(Step {
        length: end + 1,
        body,
        next,
        is_upgrade: false,
        watch: None,
    }))
}

fn check_head(passage: &Passage, bytes: &[u8]) -> Result<Option<Step>, Refusal> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let parsed = request
        .parse(bytes)
        .map_err(|_| Refusal::Malformed("that is not a well-formed HTTP/1 request"))?;
    let httparse::Status::Complete(length) = parsed else {
        return Ok(None);
    };
    check_destination(passage, &request)?;

    let (body, next) = body_framing(&request)?;
    let has_body = body > 0 || next != Expect::Head;
    let watch = look_for_placeholders(passage, &request, has_body);
    let is_upgrade = request
        .headers
        .iter()
        .any(|header| header.name.eq_ignore_ascii_case("upgrade") && header.value.eq_ignore_ascii_case(b"websocket"));
    Ok(Some(Step {
        length,
        body,
        next,
        is_upgrade,
        watch,
    }))
}

/// Notes the placeholders in the head, and returns what will note those in the body.
fn look_for_placeholders(
    passage: &Passage,
    request: &httparse::Request<'_, '_>,
    has_body: bool,
) -> Option<Box<BodyWatch>> {
    let profile = passage.sandbox.profile();
    let lookout = Lookout::new(&profile.secrets, passage.target(), false, &passage.entry)?;
    let fields = request.headers.iter().map(|header| (header.name, header.value));
    lookout.search_head(request.path.unwrap_or_default(), fields);
    let field = |name| sole_field(request, name).ok().flatten().unwrap_or_default();
    has_body.then(|| {
        Box::new(BodyWatch::new(
            lookout,
            field("content-type"),
            field("content-encoding"),
        ))
    })
}

/// Both `Host` and an absolute URL must name the host that the tunnel was opened to.
fn check_destination(passage: &Passage, request: &httparse::Request<'_, '_>) -> Result<(), Refusal> {
    let host = sole_field(request, "host")?.ok_or(Refusal::NoHost)?;
    passage.check_authority(str::from_utf8(host).map_err(|_| Refusal::NoHost)?)?;
    if request
        .method
        .is_some_and(|method| method.eq_ignore_ascii_case("CONNECT"))
    {
        return Err(Refusal::Malformed("a tunnel cannot be opened inside a tunnel"));
    }
    let path = request.path.unwrap_or_default();
    if path.contains('#') {
        return Err(Refusal::Malformed(FRAGMENT_IN_TARGET));
    }
    if path.starts_with('/') || path == "*" {
        return Ok(());
    }
    let url: http::Uri = path.parse().map_err(|_| Refusal::NoHost)?;
    let authority = url.authority().ok_or(Refusal::NoHost)?;
    passage.check_authority(authority.as_str())
}

/// How many bytes of body follow the head, and what comes after those.
fn body_framing(request: &httparse::Request<'_, '_>) -> Result<(u64, Expect), Refusal> {
    let coding = sole_field(request, "transfer-encoding")?;
    let length = sole_field(request, "content-length")?;
    let is_http_1_1 = request.version == Some(1);
    match (coding, length) {
        (None, None) => Ok((0, Expect::Head)),
        (None, Some(length)) => Ok((number(length, 10)?, Expect::Head)),
        (Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") && is_http_1_1 => Ok((0, Expect::ChunkSize)),
        _ => Err(BAD_FRAMING),
    }
}

/// The value of a field that may come only once.
fn sole_field<'a>(request: &httparse::Request<'_, 'a>, name: &str) -> Result<Option<&'a [u8]>, Refusal> {
    let mut found = request
        .headers
        .iter()
        .filter(|header| header.name.eq_ignore_ascii_case(name));
    let first = found.next();
    if found.next().is_some() {
        return Err(BAD_FRAMING);
    }
    Ok(first.map(|header| header.value))
}

/// A request line must not pass for a trailer, since some servers read none.
fn is_field(line: &[u8]) -> bool {
    let name_length = line
        .iter()
        .take_while(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
        .count();
    name_length > 0 && line.get(name_length) == Some(&b':')
}

/// What follows a `;` is an extension, and is passed on unread.
fn chunk_size(line: &[u8]) -> Result<u64, Refusal> {
    let digits = line.split(|byte| *byte == b';').next().unwrap_or_default();
    number(digits, 16)
}

/// Takes only digits, where `from_str_radix` alone would take a sign too.
fn number(digits: &[u8], radix: u32) -> Result<u64, Refusal> {
    let text = str::from_utf8(digits).map_err(|_| BAD_FRAMING)?;
    if !text.chars().all(|digit| digit.is_digit(radix)) {
        return Err(BAD_FRAMING);
    }
    u64::from_str_radix(text, radix).map_err(|_| BAD_FRAMING)
}
