//! Runs programs, with a bound on every wait.

use std::io::{Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use super::{KEY, wait_for, wait_until};

#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A program that has been started. It is killed when this is dropped.
pub(crate) struct Running {
    child: Child,
    stdout: Collected,
    stderr: Collected,
    readers: Vec<JoinHandle<()>>,
}

/// What a program has written to one of its streams so far.
#[derive(Default)]
struct Collected(Arc<Mutex<Vec<u8>>>);

/// Ways to run a command and check how it ended.
pub(crate) trait Run {
    fn start(&mut self) -> Running;

    #[track_caller]
    fn finish(&mut self) -> Outcome {
        self.start().finish()
    }

    #[track_caller]
    fn succeeds(&mut self) -> Outcome {
        self.exits(0)
    }

    #[track_caller]
    fn exits(&mut self, code: i32) -> Outcome {
        let outcome = self.finish();
        assert_eq!(outcome.status.code(), Some(code), "{outcome:#?}");
        outcome
    }

    /// The command itself must fail. Status 125 does not count, since it means that crackbox could not run it.
    #[track_caller]
    fn fails(&mut self) -> Outcome {
        let outcome = self.finish();
        assert!(!matches!(outcome.status.code(), Some(0 | 125)), "{outcome:#?}");
        outcome
    }
}

impl Run for Command {
    fn start(&mut self) -> Running {
        let mut child = self
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let stdout = Collected::default();
        let stderr = Collected::default();
        let readers = vec![
            stdout.fill_from(child.stdout.take().unwrap()),
            stderr.fill_from(child.stderr.take().unwrap()),
        ];
        Running {
            child,
            stdout,
            stderr,
            readers,
        }
    }
}

impl Collected {
    fn fill_from(&self, mut stream: impl Read + Send + 'static) -> JoinHandle<()> {
        let bytes = self.0.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Ok(length @ 1..) = stream.read(&mut buffer) {
                bytes.lock().extend(&buffer[..length]);
            }
        })
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock()).into_owned()
    }
}

impl Running {
    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// What it has written to its standard output so far.
    pub(crate) fn output(&self) -> String {
        self.stdout.text()
    }

    pub(crate) fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).map_or(0, Iterator::count)
    }

    pub(crate) fn is_stopped(&self) -> bool {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.contains("(stopped)")
    }

    /// The memory that it has allocated and still holds.
    pub(crate) fn mebibytes(&self) -> u64 {
        self.status_number("RssAnon:") / 1024
    }

    /// The number after `label` in its `/proc/PID/status`.
    pub(crate) fn status_number(&self, label: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let (_, rest) = status.split_once(label).unwrap();
        let number = rest.split_whitespace().next().unwrap();
        number.parse().unwrap()
    }

    pub(crate) fn close_input(&mut self) {
        self.child.stdin = None;
    }

    pub(crate) fn type_in(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    /// Runs a line in the shell that this is, and returns what it printed, with its status at the end.
    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> String {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let mark = format!("answer {}: ", COUNT.fetch_add(1, Ordering::Relaxed));
        self.type_in(&format!(
            "said=$({{ {line}; }} 2>&1 </dev/null); status=$?; echo \"{mark}\"$said \"($status)\"\n"
        ));
        self.line_after(&mark).trim().into()
    }

    /// Waits for a whole line with `mark` on either stream, and returns what follows the mark.
    #[track_caller]
    pub(crate) fn line_after(&self, mark: &str) -> String {
        wait_for(mark, || {
            let has_ended = self.readers.iter().all(JoinHandle::is_finished);
            let text = self.stdout.text() + &self.stderr.text();
            let found = text
                .split_once(mark)
                .and_then(|(_, rest)| rest.split_once('\n'))
                .map(|(line, _)| line.into());
            assert!(
                found.is_some() || !has_ended,
                "it ended without saying {mark:?}:\n{text}"
            );
            found
        })
    }

    /// Closes its input, and waits for it and for whatever holds its output.
    #[track_caller]
    pub(crate) fn finish(mut self) -> Outcome {
        self.close_input();
        let status = wait_for("the program to exit", || self.child.try_wait().unwrap());
        wait_until("its output to close", || {
            self.readers.iter().all(JoinHandle::is_finished)
        });
        Outcome {
            status,
            stdout: self.stdout.text(),
            stderr: self.stderr.text(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("a program had said:\n{}{}", self.stdout.text(), self.stderr.text());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Outcome {
    #[track_caller]
    pub(crate) fn says(&self, text: &str) -> &Self {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no {text:?} in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub(crate) fn lacks(&self, text: &str) -> &Self {
        assert!(!self.stdout.contains(text), "{text:?} in {self:#?}");
        assert!(!self.stderr.contains(text), "{text:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn lacks_the_key(&self) -> &Self {
        self.lacks(KEY)
    }
}
