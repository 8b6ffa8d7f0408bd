//! Shows what the libraries report through `tracing` as the program's own messages.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;

use super::output::{inert, program};
use super::screen::Messages;

/// Shows the warnings of our own crates. Those of dependencies can quote requests, and so secrets.
pub(crate) fn show_warnings() {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| Messages)
        .event_format(Plain);
    let ours = Targets::new()
        .with_target("crackbox", Level::INFO)
        .with_target("proxyd", Level::INFO);
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(ours));
}

/// The program's name and the message, with no time, level or module.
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
