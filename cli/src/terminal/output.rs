//! Writes to the standard streams, and makes text fit to be shown there.

use std::io::{self, Write};
use std::sync::OnceLock;

use super::screen::Messages;

static PROGRAM: OnceLock<&str> = OnceLock::new();

/// Writes a message of our own to standard error, after the program's name. It takes what `format!` takes.
macro_rules! say {
    ($($format:tt)*) => {
        $crate::terminal::write_line(&format!($($format)*))
    };
}
pub(crate) use say;

/// Sets the name that begins each message, where that is not `crackbox`.
pub(crate) fn speak_as(program: &'static str) {
    let _ = PROGRAM.set(program);
}

pub(super) fn program() -> &'static str {
    PROGRAM.get().unwrap_or(&"crackbox")
}

/// What `say!` calls. Unlike `eprintln!`, it survives a closed stream.
pub(crate) fn write_line(text: &str) {
    let lines: Vec<String> = text.split('\n').map(inert).collect();
    let message = format!("{}: {}\n", program(), lines.join("\n"));
    let _ = Messages.write_all(message.as_bytes());
}

/// Writes a command's result to standard output. A reader that has had enough, such as `head`, is no error.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Spells out whatever a terminal would obey instead of showing.
pub(crate) fn inert(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        let sets_direction = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || sets_direction {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Each one's number is its ANSI code: bold, red, green, yellow and cyan.
#[derive(Clone, Copy)]
pub(crate) enum Tone {
    Strong = 1,
    Bad = 31,
    Good = 32,
    Warning = 33,
    Aside = 36,
}

/// Colours text for standard output, if the terminal, `NO_COLOR` and `CLICOLOR_FORCE` would colour the help.
pub(crate) fn paint(text: &str, tone: Tone) -> String {
    static IS_PLAIN: OnceLock<bool> = OnceLock::new();
    if *IS_PLAIN.get_or_init(|| anstream::AutoStream::choice(&io::stdout()) == anstream::ColorChoice::Never) {
        text.into()
    } else {
        format!("\x1b[{}m{text}\x1b[0m", tone as u8)
    }
}

/// A number of bytes as people read it, such as `512 B` or `1.5 MiB`.
pub(crate) fn size(bytes: u64) -> String {
    const KIB: u64 = 1 << 10;
    const MIB: u64 = 1 << 20;
    const GIB: u64 = 1 << 30;
    const TIB: u64 = 1 << 40;
    let (scale, unit) = match bytes {
        0..KIB => return format!("{bytes} B"),
        KIB..MIB => (KIB, "KiB"),
        MIB..GIB => (MIB, "MiB"),
        GIB..TIB => (GIB, "GiB"),
        TIB.. => (TIB, "TiB"),
    };
    format!("{:.1} {unit}", bytes as f64 / scale as f64)
}
