//! Drives a shell in a real terminal, through tmux.

use std::process::Command;

use super::{World, wait_until};

/// An interactive bash in a real terminal.
pub(crate) struct Terminal<'a>(&'a World);

impl<'a> Terminal<'a> {
    pub(crate) fn open(world: &'a World) -> Self {
        let terminal = Self(world);
        terminal.tmux(&[
            "-f",
            "/dev/null",
            "new-session",
            "-d",
            "-x",
            "200",
            "-y",
            "100",
            "PS1='outer> ' bash --norc",
        ]);
        terminal.shows("outer>");
        terminal
    }

    /// Opens one and starts `command` in it, from a script, since the line may be longer than the screen is wide.
    pub(crate) fn running(world: &'a World, command: &Command) -> Self {
        let mut words = Vec::new();
        for (name, value) in command.get_envs() {
            words.extend(value.map(|value| format!("{}={}", name.display(), value.display())));
        }
        let line = std::iter::once(command.get_program()).chain(command.get_args());
        words.extend(line.map(|word| word.display().to_string()));
        let quoted = Vec::from_iter(words.iter().map(|word| format!("'{}'", word.replace('\'', r"'\''"))));
        let script = world.write("start.sh", format!("exec env {}", quoted.join(" ")));
        let terminal = Self::open(world);
        terminal.enter(&format!("clear; sh {script}; echo ended-$?"));
        terminal
    }

    pub(crate) fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = self.0.command("tmux");
        let output = command
            .env("SHELL", "/bin/sh")
            .args(["-S", &self.0.path("tmux")])
            .args(arguments)
            .output()
            .unwrap();
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    pub(crate) fn enter(&self, line: &str) -> &Self {
        self.tmux(&["send-keys", "-l", &format!("{}\n", self.0.fill(line))]);
        self
    }

    pub(crate) fn press(&self, key: &str) -> &Self {
        self.tmux(&["send-keys", key]);
        self
    }

    pub(crate) fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p", "-J"])
    }

    #[track_caller]
    pub(crate) fn shows(&self, text: &str) -> &Self {
        wait_until(text, || self.screen().contains(text));
        self
    }

    pub(crate) fn stops_echoing(&self) -> &Self {
        let mut settings = self.0.command("stty");
        settings.args(["-a", "-F", self.tmux(&["display", "-p", "#{pane_tty}"]).trim()]);
        wait_until("no echo", || {
            let shown = settings.output().unwrap().stdout;
            String::from_utf8_lossy(&shown).contains(" -echo ")
        });
        self
    }

    /// Waits until the outer shell's prompt is the last thing on the screen.
    #[track_caller]
    pub(crate) fn prompts(&self) -> &Self {
        wait_until("the prompt", || self.screen().trim_end().ends_with("outer>"));
        self
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.screen().trim_end());
        }
        self.tmux(&["kill-server"]);
    }
}
