//! Talks to the person at the terminal: results on standard output, our own words on standard error, and prompts.

mod output;
mod pager;
mod prompt;
mod screen;
mod warnings;

pub(crate) use self::output::{Tone, inert, paint, print, say, size, speak_as, write_line};
pub(crate) use self::pager::paged;
pub(crate) use self::prompt::{read_hidden, read_new_password};
pub(crate) use self::screen::{FullScreen, yield_screen};
pub(crate) use self::warnings::show_warnings;
