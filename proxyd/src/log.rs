//! Writes the access log and the event lines, each on a thread of its own so that no request waits for a disk.

use std::borrow::Cow;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crackbox_relay::{Queue, QueueWriter};
use serde::Serialize;
use time::OffsetDateTime;

use crate::path::Path;

const MAX_PATH: usize = 1024;
const MAX_CDN_FIELD: usize = 64;
/// In a path that starts with one of these, the next segment is a token.
const TOKEN_PREFIXES: [&str; 7] = [
    "/auth/reset/",
    "/.proxyd/reset/",
    "/chat/",
    "/hook/",
    "/slink/",
    "/auth/invite/",
    "/.proxyd/invite/",
];

/// One line of the access log.
#[derive(Serialize)]
pub(crate) struct Access {
    #[serde(with = "time::serde::rfc3339")]
    pub(crate) ts: OffsetDateTime,
    pub(crate) client: IpAddr,
    pub(crate) listener: String,
    pub(crate) host: String,
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) status: u16,
    pub(crate) duration_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) route: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<Cow<'static, str>>,
    /// What a refusal's page showed its visitor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) request_id: Option<String>,
    #[serde(flatten)]
    pub(crate) cdn: Option<Box<Cdn>>,
}

/// What a trusted Cloudflare says of a request.
#[derive(Clone, Serialize)]
pub(crate) struct Cdn {
    #[serde(skip_serializing_if = "Option::is_none")]
    cf_ray: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    country: Option<String>,
}

pub(crate) struct Log {
    pub(crate) access: Option<Arc<Queue<Access>>>,
    events: Arc<Queue<String>>,
    reopen: Arc<AtomicBool>,
}

/// Dropping these writes what is queued.
pub(crate) struct Writers {
    _access: Option<QueueWriter<Access>>,
    _events: QueueWriter<String>,
}

/// Where access lines go. It lives on the writer's thread.
struct AccessOutput {
    destination: String,
    output: Box<dyn Write + Send>,
    reopen: Arc<AtomicBool>,
    buffer: Vec<u8>,
    is_failing: bool,
}

impl Cdn {
    pub(crate) fn read(fields: &http::HeaderMap) -> Self {
        let text = |name| Some(fields.get(name)?.to_str().ok()?.chars().take(MAX_CDN_FIELD).collect());
        Self {
            cf_ray: text("cf-ray"),
            country: text("cf-ipcountry"),
        }
    }
}

impl Log {
    /// `destination` is a file, `-` or `off`.
    pub(crate) fn start(destination: &str) -> io::Result<(Self, Writers)> {
        let reopen = Arc::<AtomicBool>::default();
        let started = if destination.eq_ignore_ascii_case("off") {
            None
        } else {
            let mut output = AccessOutput::new(destination, reopen.clone())?;
            Some(Queue::start("access", Box::new(move |records| output.write(records)))?)
        };
        let (access, access_writer) = started.unzip();
        let (events, event_writer) = Queue::start("event", Box::new(write_events))?;
        let writers = Writers {
            _access: access_writer,
            _events: event_writer,
        };
        Ok((Self { access, events, reopen }, writers))
    }

    /// Logs `KIND key=value…` after the time. A value has no space, so a client cannot forge a field.
    pub(crate) fn event(&self, kind: &str, fields: &[(&str, &dyn std::fmt::Display)]) {
        const ESCAPED: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b' ').add(b'=');
        let mut line = format!("{} {kind}", crackbox_store::timestamp(crackbox_store::now()));
        for (key, value) in fields {
            line += &format!(
                " {key}={}",
                percent_encoding::utf8_percent_encode(&value.to_string(), ESCAPED)
            );
        }
        self.events.push(line + "\n");
    }

    /// Has the access log opened again before its next line, since logrotate may have moved the file.
    pub(crate) fn reopen(&self) {
        self.reopen.store(true, Relaxed);
    }
}

impl AccessOutput {
    fn new(destination: &str, reopen: Arc<AtomicBool>) -> io::Result<Self> {
        Ok(Self {
            destination: destination.into(),
            output: open(destination)?,
            reopen,
            buffer: Vec::new(),
            is_failing: false,
        })
    }

    fn write(&mut self, records: &[Access]) {
        if self.reopen.swap(false, Relaxed) {
            match open(&self.destination) {
                Ok(fresh) => self.output = fresh,
                Err(error) => tracing::warn!("{error}"),
            }
        }
        self.buffer.clear();
        for record in records {
            let _ = serde_json::to_writer(&mut self.buffer, record);
            self.buffer.push(b'\n');
        }
        let outcome = self.output.write_all(&self.buffer).and_then(|()| self.output.flush());
        if !self.is_failing
            && let Err(error) = &outcome
        {
            tracing::warn!("access lines are being lost: {error}");
        }
        self.is_failing = outcome.is_err();
    }
}

/// A path as it may be logged: cut short, and without the token of a link.
pub(crate) fn loggable(path: &str) -> String {
    let key = Path::parse(path).map_or_else(|_| path.into(), |parsed| parsed.key);
    // The prefix is matched loosely: a mistyped link finds no route, but its token is good.
    let key = key.trim_start_matches('/').as_bytes();
    for prefix in TOKEN_PREFIXES {
        let wanted = prefix.trim_start_matches('/').as_bytes();
        if key
            .get(..wanted.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(wanted))
        {
            return format!("{prefix}…");
        }
    }
    path[..path.floor_char_boundary(MAX_PATH)].into()
}

fn write_events(lines: &[String]) {
    let _ = io::stderr().write_all(lines.concat().as_bytes());
}

fn open(destination: &str) -> io::Result<Box<dyn Write + Send>> {
    if destination == "-" {
        return Ok(Box::new(io::stdout()));
    }
    match OpenOptions::new()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(destination)
    {
        Ok(file) => Ok(Box::new(file)),
        Err(error) => Err(io::Error::other(format!(
            "PROXYD_ACCESS_LOG: cannot write {destination}: {error}"
        ))),
    }
}
