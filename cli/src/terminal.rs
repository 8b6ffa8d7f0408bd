//! Our own words, which go to standard error.

use std::fmt;
use std::io::Write;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;

static PROGRAM: std::sync::OnceLock<&str> = std::sync::OnceLock::new();

macro_rules! say {
    ($($format:tt)*) => {
        $crate::terminal::write_line(&format!($($format)*))
    };
}
pub(crate) use say;

pub(crate) fn speak_as(program: &'static str) {
    let _ = PROGRAM.set(program);
}

fn program() -> &'static str {
    PROGRAM.get().unwrap_or(&"crackbox")
}

/// A command's result, for standard output. A reader that has had enough is no error.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Unlike `eprintln!`, survives a closed stream.
pub(crate) fn write_line(text: &str) {
    let lines: Vec<String> = text.split('\n').map(inert).collect();
    let _ = std::io::stderr().write_all(format!("{}: {}\n", program(), lines.join("\n")).as_bytes());
}

/// Spells out whatever a terminal would obey instead of showing.
pub(crate) fn inert(text: &str) -> String {
    let steers = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// Shows the warnings of our own crates. Those of dependencies can quote requests, and so secrets.
pub(crate) fn show_warnings() {
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).event_format(Plain);
    let ours = Targets::new().with_target("crackbox", Level::INFO);
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(ours));
}

struct Plain;

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(writer, "{}: {}", program(), inert(&text))
    }
}
