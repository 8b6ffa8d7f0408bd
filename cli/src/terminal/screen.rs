//! Keeps our own messages off the screen while a full-screen program has it.

use std::io::{self, IsTerminal, Write};

use parking_lot::Mutex;

/// The most bytes of messages that wait. Later ones are only counted.
const MAX_WAITING: usize = 64 * 1024;

static SCREEN: Mutex<Screen> = Mutex::new(Screen::Shared);

enum Screen {
    Shared,
    /// A full-screen program is about to be started.
    Promised,
    Taken {
        waiting: Vec<u8>,
        lost: usize,
    },
}

/// Standard error, as our own messages are written to it.
pub(super) struct Messages;

/// While this lives, a command that starts gets the screen to itself. Our messages are shown when it is dropped.
pub(crate) struct FullScreen(());

impl FullScreen {
    pub(crate) fn expect() -> Self {
        // A log has no screen to disturb, and its reader wants each message when it happens.
        if io::stderr().is_terminal() {
            *SCREEN.lock() = Screen::Promised;
        }
        Self(())
    }
}

/// To be called when the command starts.
pub(crate) fn yield_screen() {
    let mut screen = SCREEN.lock();
    if matches!(*screen, Screen::Promised) {
        *screen = Screen::Taken {
            waiting: Vec::new(),
            lost: 0,
        };
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        let screen = std::mem::replace(&mut *SCREEN.lock(), Screen::Shared);
        if let Screen::Taken { mut waiting, lost } = screen {
            if lost > 0 {
                waiting.extend(format!("crackbox: and {lost} more messages\n").bytes());
            }
            let _ = io::stderr().write_all(&waiting);
        }
    }
}

impl Write for Messages {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let mut screen = SCREEN.lock();
        match &mut *screen {
            Screen::Taken { waiting, .. } if waiting.len() < MAX_WAITING => waiting.extend_from_slice(message),
            Screen::Taken { lost, .. } => *lost += 1,
            _ => {
                drop(screen);
                io::stderr().write_all(message)?;
            }
        }
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
