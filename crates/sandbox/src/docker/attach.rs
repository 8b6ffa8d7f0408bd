//! Starts a container and stands in for it: its streams, its terminal, its signals and its exit status.

use std::io::{self, IsTerminal, Read, Write};
use std::pin::pin;
use std::task::Poll;

use anyhow::{Context, Result};
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::errors::Error;
use bollard::query_parameters::{AttachContainerOptions, KillContainerOptions, ResizeContainerTTYOptions};
use futures_util::{FutureExt, Stream, StreamExt};
use nix::sys::signal::Signal::{self, *};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::signal::unix::{self, SignalKind};
use tokio::sync::mpsc;

use super::engine::{Engine, Plainly};
use super::options::ContainerOptions;

const WATCHED: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH];
/// The engine needs some sequence, and its own would swallow Ctrl-P; nobody types this one.
const DETACH_KEYS: &str = "ctrl-^,ctrl-],ctrl-^,ctrl-],ctrl-^";
const INPUT_CHUNK: usize = 32 * 1024;

pub(super) struct Signals(Vec<(Signal, unix::Signal)>);

/// Restores the terminal when dropped.
struct RawMode(Termios);

impl Signals {
    pub(super) fn watch() -> io::Result<Self> {
        let watch = |signal: Signal| Ok((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
        WATCHED.into_iter().map(watch).collect::<io::Result<_>>().map(Self)
    }

    /// The exit status for a signal that comes before the command runs.
    pub(super) async fn interruption(&mut self) -> u8 {
        loop {
            match self.next().await {
                SIGWINCH => {}
                signal => return 128 + signal as u8,
            }
        }
    }

    async fn next(&mut self) -> Signal {
        std::future::poll_fn(|cx| {
            for (signal, stream) in &mut self.0 {
                if stream.poll_recv(cx).is_ready() {
                    return Poll::Ready(*signal);
                }
            }
            Poll::Pending
        })
        .await
    }
}

/// `on_start` is called once the container runs.
pub(super) async fn run(
    engine: &Engine,
    id: &str,
    options: &ContainerOptions,
    signals: &mut Signals,
    on_start: impl FnOnce() -> Result<()>,
) -> Result<u8> {
    let streams = AttachContainerOptions {
        stream: true,
        stdin: options.interactive,
        stdout: true,
        stderr: true,
        detach_keys: Some(DETACH_KEYS.into()),
        logs: false,
    };
    let AttachContainerResults { output, input } = match engine.endpoint.socket() {
        Some(socket) if options.tty => {
            super::terminal_stream::attach(socket, id, options.interactive, DETACH_KEYS).await?
        }
        _ => engine.attach_container(id, Some(streams)).await.plainly()?,
    };
    if let Some(status) = signals.interruption().now_or_never() {
        return Ok(status);
    }
    engine
        .start_container(id, None)
        .await
        .plainly()
        .context("cannot start the container")?;
    on_start()?;
    let _raw_mode = if options.tty && options.interactive {
        RawMode::enter().ok()
    } else {
        None
    };
    // An unused input stays open all the same, since closing it would end the output too.
    let _input = if options.interactive {
        tokio::spawn(copy_input(input));
        None
    } else {
        Some(input)
    };
    let send = async |signal: Signal| match signal {
        SIGWINCH if options.tty => resize(engine, id).await,
        _ => {
            let _ = engine
                .kill_container(
                    id,
                    Some(KillContainerOptions {
                        signal: signal.as_str().into(),
                    }),
                )
                .await;
        }
    };
    if options.tty {
        send(SIGWINCH).await;
    }
    let mut ended = pin!(async {
        if copy_output(output).await.is_err() {
            send(SIGPIPE).await;
        }
        match engine
            .wait_container(id, None)
            .next()
            .await
            .context("the Docker engine has gone")?
        {
            Err(Error::DockerContainerWaitError { code, .. }) => Ok(code as u8),
            waited => Ok(waited.plainly()?.status_code as u8),
        }
    });
    loop {
        tokio::select! {
            status = &mut ended => return status,
            signal = signals.next() => send(signal).await,
        }
    }
}

async fn copy_output(mut output: impl Stream<Item = Result<LogOutput, Error>> + Unpin) -> io::Result<()> {
    while let Some(Ok(piece)) = output.next().await {
        // Off this thread, so that a stalled reader holds up neither signals nor the audit.
        tokio::task::spawn_blocking(move || match piece {
            LogOutput::StdErr { message } => io::stderr().write_all(&message),
            other => io::stdout()
                .write_all(other.as_ref())
                .and_then(|()| io::stdout().flush()),
        })
        .await??;
    }
    Ok(())
}

async fn copy_input(mut input: impl AsyncWrite + Unpin) -> io::Result<()> {
    let (sender, mut chunks) = mpsc::channel::<Vec<u8>>(1);
    std::thread::spawn(move || {
        let mut buffer = vec![0; INPUT_CHUNK];
        while let Ok(length @ 1..) = io::stdin().read(&mut buffer) {
            if sender.blocking_send(buffer[..length].into()).is_err() {
                break;
            }
        }
    });
    while let Some(chunk) = chunks.recv().await {
        input.write_all(&chunk).await?;
    }
    input.shutdown().await
}

async fn resize(engine: &Engine, id: &str) {
    let size = if io::stdout().is_terminal() {
        tcgetwinsize(io::stdout())
    } else {
        tcgetwinsize(io::stdin())
    };
    if let Ok(size) = size {
        let _ = engine
            .resize_container_tty(
                id,
                ResizeContainerTTYOptions {
                    h: size.ws_row.into(),
                    w: size.ws_col.into(),
                },
            )
            .await;
    }
}

impl RawMode {
    fn enter() -> io::Result<Self> {
        let before = tcgetattr(io::stdin())?;
        let mut raw = before.clone();
        raw.make_raw();
        tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
        Ok(Self(before))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}
